"""The table and plots that end a search."""

import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import optuna
from matplotlib.figure import Figure
from optuna.distributions import CategoricalDistribution
from optuna.trial import FrozenTrial, TrialState

from pointmass._storage.atomic import write_text
from pointmass._storage.pictures import new_figure, plain, save_figure
from pointmass.evaluation.optional import optional
from pointmass.evaluation.sweep_ranking import OF_RULES, SHARED_RMSE, Criteria
from pointmass.evaluation.tables import Table
from pointmass.training.tracking.store import Run

SHOWN_TRIALS = 10
SHOWN_COLUMNS = 2
SHIPPED_NETWORKS = "pointmass.training.networks."


def _complete(study: optuna.Study) -> list[FrozenTrial]:
    return study.get_trials(states=[TrialState.COMPLETE])


def trials_table(study: optuna.Study, objectives: Sequence[str], sign: int, criteria: Criteria = OF_RULES) -> Table:
    """The best trials, or with several objectives the Pareto front."""
    several = len(objectives) > 1
    trials = sorted(study.best_trials if several else _complete(study), key=lambda trial: sign * trial.values[0])
    shared = dict(
        [column for column in criteria.columns.items() if criteria is OF_RULES or column[1][0] not in objectives][
            :SHOWN_COLUMNS
        ]
    )
    rows = []
    for trial in trials if several else trials[:SHOWN_TRIALS]:
        metrics = trial.user_attrs["metrics"]
        rows.append(
            [
                str(trial.number),
                " ".join(trial.user_attrs["overrides"]).replace(SHIPPED_NETWORKS, ""),
                f"{metrics['parameters']:,}",
                *(f"{value:.5g}" for value in trial.values),
                *(f"{metrics[key] * scale:.4g}" if key in metrics else "" for key, scale in shared.values()),
            ]
        )
    states = [trial.state for trial in study.trials]
    tally = ", ".join(f"{states.count(state)} {state.name.lower()}" for state in TrialState if state in states)
    on_ranking = _on_ranking(study, objectives[0]) if criteria is OF_RULES else [f"{criteria.note}."]
    notes = [f"{tally}.", *on_ranking, *_on_networks(study, sign)]
    header = ["Trial", "Setting", "Parameters", *objectives, *shared]
    return Table("Pareto front" if several else "Best trials", header, rows, "\n".join(notes), 2)


def _on_ranking(study: optuna.Study, objective: str) -> list[str]:
    notes = ["RMSE and MARE are the selective rule's, on the validation samples that all jobs of a problem share."]
    scored = [trial for trial in _complete(study) if SHARED_RMSE in trial.user_attrs["metrics"]]
    if objective != SHARED_RMSE and scored:
        leader = min(scored, key=lambda trial: trial.user_attrs["metrics"][SHARED_RMSE])
        notes.append(
            f"The objective, {objective}, is not the figure that ranks sweeps, {SHARED_RMSE}. "
            f"By that one, trial {leader.number} leads."
        )
    return notes


def _on_networks(study: optuna.Study, sign: int) -> list[str]:
    """Which architecture wins, if the search chose among several."""
    best = dict[str, FrozenTrial]()
    for trial in sorted(_complete(study), key=lambda trial: sign * trial.values[0]):
        if choice := trial.params.get("net._target_", trial.params.get("net")):
            best.setdefault(str(choice).removeprefix(SHIPPED_NETWORKS), trial)
    places = [f"{name} {trial.values[0]:.5g} (trial {trial.number})" for name, trial in best.items()]
    return [f"The best of each network, the winner first: {', '.join(places)}."] if len(best) > 1 else []


def report(
    study: optuna.Study, objectives: Sequence[str], sign: int, folder: Path, parent: Run, criteria: Criteria = OF_RULES
) -> None:
    """To the terminal, the folder and the parent run. A part that fails costs only itself."""
    with optional("the table of trials"):
        table = trials_table(study, objectives, sign, criteria)
        table.show()
        write_text(folder / "trials.md", f"{table.markdown()}\n\n{table.note}\n")
        parent.attach(folder / "trials.md")
        parent.log(tags={"mlflow.note.content": f"{table.markdown()}\n\n{table.note}"})
    plots: dict[str, Callable[[], Figure | None]] = {
        "history": lambda: _history(study, objectives[0], sign),
        "importance": lambda: _importance(study, objectives[0], sign) if len(_complete(study)) > 1 else None,
        "pareto": lambda: _pareto(study, objectives) if len(objectives) > 1 else None,
    }
    for name, plot in plots.items():
        file = folder / "plots" / f"{name}.png"
        with optional(f"the plot {file.name}"):
            file.unlink(missing_ok=True)  # it may be another study's
            if figure := plot():
                save_figure(figure, file)
                parent.attach(file, "plots")


def _history(study: optuna.Study, objective: str, sign: int) -> Figure:
    figure, (panel,) = new_figure(size=(7, 4))
    numbers, values = np.array([(trial.number, trial.values[0]) for trial in _complete(study)]).T
    panel.plot(numbers, values, "o", label="finished")
    if pruned := study.get_trials(states=[TrialState.PRUNED]):
        panel.plot(
            [trial.number for trial in pruned],
            [trial.value for trial in pruned],
            "x",
            color="0.6",
            label="pruned (last value)",
        )
    panel.step(
        numbers,
        sign * np.minimum.accumulate(sign * values),
        where="post",
        color="crimson",
        label="best so far",
    )
    panel.set(title="Search history", xlabel="trial", ylabel=plain(objective))
    panel.locator_params(axis="x", integer=True)
    panel.legend(frameon=False)
    return figure


def _with_numbered_choices(study: optuna.Study, sign: int) -> optuna.Study:
    """The finished trials, to be minimised. The evaluator cannot take a list or a dict as a choice."""
    copy = optuna.create_study()
    for trial in _complete(study):
        params, distributions = dict(trial.params), dict(trial.distributions)
        for name, distribution in trial.distributions.items():
            if isinstance(distribution, CategoricalDistribution):
                params[name] = int(distribution.to_internal_repr(params[name]))
                distributions[name] = CategoricalDistribution(range(len(distribution.choices)))
        copy.add_trial(
            optuna.trial.create_trial(params=params, distributions=distributions, value=sign * trial.values[0])
        )
    return copy


def _importance(study: optuna.Study, objective: str, sign: int) -> Figure:
    evaluator = optuna.importance.PedAnovaImportanceEvaluator(target_quantile=0.25)
    with warnings.catch_warnings(action="ignore"):  # it warns of every layer that few trials have
        shares = optuna.importance.get_param_importances(_with_numbered_choices(study, sign), evaluator=evaluator)
    figure, (panel,) = new_figure(size=(7, 1.3 + 0.3 * len(shares)))
    panel.barh([plain(name) for name in shares][::-1], list(shares.values())[::-1])
    panel.set(title=f"Importance for {plain(objective)}", xlabel="share (PED-ANOVA, finished trials)")
    return figure


def _pareto(study: optuna.Study, objectives: Sequence[str]) -> Figure:
    figure, (panel,) = new_figure(size=(7, 4))
    panel.plot(*np.array([trial.values[1::-1] for trial in _complete(study)]).T, "o", color="0.6", label="trials")
    panel.plot(
        *np.array(sorted(trial.values[1::-1] for trial in study.best_trials)).T,
        "o-",
        color="crimson",
        label="Pareto front",
    )
    panel.set(title="Error against cost", xlabel=plain(objectives[1]), ylabel=plain(objectives[0]), xscale="log")
    panel.legend(frameon=False)
    return figure
