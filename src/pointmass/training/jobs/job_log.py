"""Writing the cause of a failure to the job's log, and its traceback there alone."""

import traceback
from contextlib import suppress
from datetime import datetime
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from omegaconf import OmegaConf

from pointmass._runtime.failures import one_line
from pointmass._storage.passwords import without_password


def hydra_log() -> Path:
    """That of the running Hydra job. Call it from the job's working folder."""
    hydra = HydraConfig.get()
    file = OmegaConf.select(hydra.job_logging, "handlers.file.filename")  # type: ignore[arg-type]
    return Path(file or Path(hydra.runtime.output_dir, f"{hydra.job.name}.log")).absolute()


def log_failure(log: Path, error: BaseException) -> None:
    """Not through `logging`, whose other handler would put the traceback on the terminal."""
    trace = "".join(traceback.format_exception(error)) if error.__traceback__ else ""
    entry = f"{trace}[{datetime.now():%Y-%m-%d %H:%M:%S}][pointmass][ERROR] - The job failed: {one_line(error)}\n"
    with suppress(OSError), log.open("a", encoding="utf-8") as file:  # the disk may be what failed
        file.write(without_password(entry))
