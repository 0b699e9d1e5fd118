"""`pointmass compare`, and the parts of a study."""

import json
from pathlib import Path

import numpy as np
import pytest
from conftest import runs

from pointmass import Density, Dynamics, InputError, Measurement, System
from pointmass.evaluation.studies.equal_time import Point, break_even, error_in_time
from pointmass.evaluation.studies.estimators import Controlled, Fixed, Particles
from pointmass.evaluation.studies.report import Study, study_table
from pointmass.evaluation.studies.runs import simulate_runs
from pointmass.evaluation.studies.scores import score
from pointmass.evaluation.studies.unscented import Unscented
from pointmass.problems import systems
from pointmass.training.tracking.store import Store

SMALL = ["study.runs=2", "system.steps=5"]
TRACKER = System(Density.gaussian([0, 1], 1), Dynamics([[1, 1], [0, 0.9]], 0.3), Measurement([1, 0], 1))


@pytest.fixture(scope="module")
def linear():
    trial = systems.Trial(TRACKER, 12, np.full((12, 2), 0.1), tolerance=1e-3)
    return trial, simulate_runs(trial, 12, 0)


class Off:
    """The truth, half an sd off on one axis; every third run breaks down."""

    def __init__(self, truth):
        self.truth = truth

    def run(self, trial, measurements, rng):
        number = [z[0] for z in self.truth.measurements].index(measurements[0])
        if number % 3 == 0:
            raise np.linalg.LinAlgError("lost")
        return self.truth.means[number] + [0, 0.5] * self.truth.sds[number], np.tile(4 * np.eye(2), (trial.steps, 1, 1))


@pytest.mark.parametrize(
    ("estimator", "within"), [(Unscented(), 1e-4), (Controlled(), 1e-2), (Fixed(25), 1e-2), (Particles(3000), 0.08)]
)
def test_each_estimator_finds_a_linear_posterior(linear, estimator, within):
    found = score(estimator, *linear, 0)
    assert found["error"] < within
    assert abs(found["anees"] - 1) < 2 * found["anees_ci"] < 1
    assert found["failed_runs"] == 0


def test_the_figures_are_as_defined(linear):
    trial, truth = linear
    found, kept = score(Off(truth), trial, truth, 0), np.arange(12) % 3 > 0
    squares = np.square(truth.means + [0, 0.5] * truth.sds - truth.states)[kept]
    assert (found["failed_runs"], found["error"], found["error_ci"]) == pytest.approx((4, 0.5, 0))
    assert (found["rmse"], found["anees"]) == pytest.approx((np.sqrt(2 * squares.mean()), squares.mean() / 4))
    assert found["anees_ci"] == pytest.approx(2.3646 * np.std(squares.mean(axis=(1, 2)) / 4, ddof=1) / 8**0.5, rel=1e-4)


def test_the_unscented_filter_takes_a_mixture_by_its_moments_and_names_what_it_cannot():
    terrain, rng = systems.terrain(steps=1), np.random.default_rng(0)
    trial = terrain._replace(
        system=terrain.system._replace(log_likelihood=Measurement([1, 0], terrain.system[2].noise))
    )
    means, covs = Unscented().run(trial, np.array([9030.0]), rng)
    assert (means[0, 0], covs[0, 0, 0]) == pytest.approx((9000 + 20 * 160 / 264, 160 * 104 / 264))
    with pytest.raises(InputError, match="needs x' = f"):
        Unscented().run(systems.volatility(), np.zeros(50), rng)


def test_a_sweep_shares_its_runs_and_ends_with_a_table_and_a_plot(project, cli):
    printed = cli("compare", "-m", "estimator=fixed,particles", "estimator.nodes=12,30", *SMALL, "hydra.sweep.dir=all")
    assert "3 jobs" in printed
    assert len(list((project / "data").glob("*.npz"))) == 1
    assert (project / "all" / "comparison.md").read_text().count("| growth steps=5 |") == 3
    assert (project / "all" / "comparison.png").exists()
    jobs = {run.info.run_name: run for run in runs(project) if "mlflow.parentRunId" in run.data.tags}
    assert set(jobs) == {
        "growth steps=5: fixed auto 12",
        "growth steps=5: fixed auto 30",
        "growth steps=5: particles 1000",
    }
    assert len({run.data.tags["data_hash"] for run in jobs.values()}) == 1
    names = {f"study/{name}{end}" for name in ("rmse", "anees", "error", "step_time") for end in ("", "_ci")}
    assert names < set(jobs["growth steps=5: particles 1000"].data.metrics)
    assert "metrics match exactly" in cli("repeat", "all/2")


def test_a_trained_model_is_studied_against_its_record(project, cli):
    tiny = ["data.samples=120", "data.nodes=[16,16]", "trainer.max_epochs=1", "test.samples=1"]
    cli("train", "experiment=auto_filter", *tiny, "tracking.register=mine", "tracking.alias=best", "hydra.run.dir=mine")
    client = Store(None, project / "mlruns").client
    model = runs(project)[0].outputs.model_outputs[0].model_id
    for rule, folder in (("models:/mine@best", "uri"), ("mine", "path")):
        cli("compare", f"estimator.rule={rule}", *SMALL, f"hydra.run.dir={folder}")
        assert (
            client.get_run(json.loads(Path(folder, "run.json").read_text())["run_id"]).inputs.model_inputs[0].model_id
            == model
        )
    error = json.loads(Path("uri/results.json").read_text())["study/error"]
    assert {found.value for found in client.get_logged_model(model).metrics if found.key == "study/error"} == {error}


def test_an_edited_system_file_is_simulated_again(project, cli):
    words = ["compare", "system=file", "system.file=mine.yaml", "system.inputs=[1]", "estimator=controlled", *SMALL]
    for noise in (1, 2):
        dynamics = f"{{drift: -0.5, diffusion: {noise}, inputs: [push]}}"
        Path("mine.yaml").write_text(
            f"prior: {{mean: 0, covariance: 1}}\ndynamics: {dynamics}\nmeasurement: {{model: poisson}}\n"
        )
        assert "file mine.yaml" in cli(*words)
    assert len(list((project / "data").glob("*.npz"))) == 2


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["estimator.rule=midpiont"], "did you mean 'midpoint'"),
        (["estimator.nodes=[9,9]"], "failed on every run, first because nodes must be one number"),
        (["study.runs=0"], "study.runs must be"),
        (["system.steps=0"], "steps must be"),
        (["-m", "estimator=particles,controlled", "estimator.nodes=9"], "estimator.nodes"),
    ],
)
def test_a_bad_study_is_refused(project, cli, words, cause):
    assert cause in cli("compare", *SMALL, *words, fails=True)


@pytest.mark.parametrize(("estimator", "states"), [(Fixed(20), 20), (Particles(50), 50)])
def test_a_study_counts_the_states_at_which_f_and_h_are_called(estimator, states):
    trial = systems.growth(steps=5)
    runs = simulate_runs(trial, 2, 0)
    assert score(estimator, trial, runs, 0)["calls"] == states * (5 + 4) / 5


def test_the_break_even_cost_makes_two_equally_near_filters_equally_quick():
    rival = [Point(1e-4, 10, 1.0), Point(4e-4, 1000, 1e-2)]
    assert error_in_time(rival, 2e-4) == pytest.approx(0.1)
    # The rival is as near with 100 calls, in 200 µs.
    assert break_even(Point(3.6e-4, 20, 0.1), rival) == pytest.approx(2e-6)
    assert break_even(Point(1e-4, 20, 0.1), rival) == 0
    assert break_even(Point(3.6e-4, 200, 0.1), rival) == np.inf

    def study(rule, point):
        figures = dict(zip(("step_time", "calls", "error"), point, strict=True))
        figures |= dict.fromkeys(("rmse", "anees", "failed_runs", "truth_error"), 0.0)
        return Study("mine", f"fixed {rule}", 9, None, {f"study/{name}": value for name, value in figures.items()})

    ours = [study("auto", Point(3.6e-4, 20, 0.1)), study("auto", Point(13.8e-4, 20, 1e-3))]
    table = study_table("", [*ours, *(study("midpoint", point) for point in rival)])
    assert [row[table.header.index("Beats midpoint")] for row in table.rows] == ["< 1", "", "2", ""]


def test_the_rays_of_the_cave_end_on_its_wall():
    starts = np.array([[0.0, 0.0], [3.0, -2.0], [14.0, 0.0]])
    ranges = systems.cave(beams=1).system.log_likelihood.expected(starts, 0)
    ends = starts + ranges * [np.cos(0.4), np.sin(0.4)]
    angles = np.arctan2(ends[:2, 1], ends[:2, 0])
    assert np.hypot(*ends[:2].T) == pytest.approx(
        10 + 1.2 * np.sin(3 * angles) + 0.5 * np.cos(7 * angles + 1), abs=5e-3
    )
    assert ranges[2] == 0
