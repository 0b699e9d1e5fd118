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
from pointmass.evaluation.tables import Table
from pointmass.training.tracking.store import Run

SHOWN_TRIALS = 10


def _complete(study: optuna.Study) -> list[FrozenTrial]:
    return study.get_trials(states=[TrialState.COMPLETE])


def trials_table(study: optuna.Study, objectives: Sequence[str], sign: int) -> Table:
    """The best trials, or with several objectives the Pareto front."""
    several = len(objectives) > 1
    trials = sorted(study.best_trials if several else _complete(study), key=lambda trial: sign * trial.values[0])
    rows = [
        [
            str(trial.number),
            " ".join(trial.user_attrs["overrides"]),
            f"{trial.user_attrs['metrics']['parameters']:,}",
            *(f"{value:.5g}" for value in trial.values),
        ]
        for trial in (trials if several else trials[:SHOWN_TRIALS])
    ]
    states = [trial.state for trial in study.trials]
    note = ", ".join(f"{states.count(state)} {state.name.lower()}" for state in TrialState if state in states)
    return Table(
        "Pareto front" if several else "Best trials",
        ["Trial", "Setting", "Parameters", *objectives],
        rows,
        note,
        2,
    )


def report(study: optuna.Study, objectives: Sequence[str], sign: int, folder: Path, parent: Run) -> None:
    """To the terminal, the folder and the parent run. A part that fails costs only itself."""
    with optional("the table of trials"):
        table = trials_table(study, objectives, sign)
        table.show()
        write_text(folder / "trials.md", table.markdown() + "\n")
        parent.attach(folder / "trials.md")
        parent.log(tags={"mlflow.note.content": table.markdown()})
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
