"""The class that runs a config. Each is imported when it is needed, since a study does without PyTorch."""

from typing import TYPE_CHECKING

from pointmass.training.configs import Config, is_study

if TYPE_CHECKING:
    from pointmass.training.jobs.tracked import TrackedJob


def job_class(config: Config) -> "type[TrackedJob]":
    if is_study(config):
        from pointmass.training.jobs.study import StudyJob

        return StudyJob
    from pointmass.training.jobs.job import Job

    return Job
