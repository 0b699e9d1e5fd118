"""What the jobs of `train` and `learn` share: curves, a saved model, one test, and the registry."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from pointmass._storage.atomic import write_json
from pointmass._storage.pictures import save_figure
from pointmass.evaluation.metrics import Metrics
from pointmass.evaluation.optional import optional, warn
from pointmass.training.configs import Config, problem_name, recipe
from pointmass.training.jobs.run_folder import CHECKPOINT, MODEL, RECORD, RESULTS, TEST_METRICS, RunFolder
from pointmass.training.jobs.tracked import TrackedJob
from pointmass.training.tracking.models import register
from pointmass.training.tracking.store import Run, Store


@dataclass
class TrainingJob(TrackedJob):
    @staticmethod
    @abstractmethod
    def test_winner(config: Config, store: Store, run_id: str, parent: Run, folder: Path, model_id: str | None) -> None:
        """Fetches the model of a search's best trial into `folder`, and tests it in the search's own run."""

    def _default_name(self) -> str:
        return str(self.config["tracking"]["name"])

    def _outcome(self) -> str:
        return f"Model: {self.path / MODEL}"

    def _log_data(self, run: Run, folder: RunFolder, digest: str, settings: Mapping[str, Any]) -> None:
        if (self.path / CHECKPOINT).exists() and folder.record().get("data_hash", digest) != digest:
            warn(f"the job in {self.path} goes on with other data than it began with")
        folder.update_record(data_hash=digest)
        problem = problem_name(self.config)
        run.log(tags={"data_hash": digest, "problem": problem})
        run.log_data("training", problem, digest, settings)
        run.attach(self.path / RECORD)

    def _epoch_listener(self, run: Run, folder: RunFolder) -> Callable[[int, Metrics], None]:
        def on_epoch(epoch: int, figures: Metrics) -> None:
            if epoch == 1:
                folder.update_record(trained=True)
            run.log(figures, step=epoch)
            if self.listener:
                self.listener(epoch, figures)

        return on_epoch

    def _provenance(self, folder: RunFolder) -> dict[str, Any]:
        """What the model's file says of where it came from."""
        record = folder.record()
        return {key: record[key] for key in ("run_id", "data_hash", "code", "packages")} | {
            "config": recipe(self.config)
        }

    def _conclude(self, run: Run, results: Metrics, model_id: str) -> None:
        write_json(self.path / RESULTS, results)
        run.attach(self.path / RESULTS)
        register(run, model_id, self.config["tracking"])


def log_test(metrics: Metrics, data: tuple[str, str, Any], run: Run, folder: Path, model_id: str | None) -> None:
    """`data` is the name, the hash and the settings of what was tested on."""
    run.log_results(metrics, model_id=model_id, data=run.log_data("test", *data))
    write_json(folder / TEST_METRICS, metrics)
    run.attach(folder / TEST_METRICS)


def save_plot(name: str, draw: Callable[[], Figure], run: Run, folder: Path) -> None:
    with optional(f"the plot {name}.png"):
        save_figure(draw(), folder / "plots" / f"{name}.png")
        run.attach(folder / "plots" / f"{name}.png", "plots")
