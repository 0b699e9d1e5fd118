"""The class that runs a config. Each is imported when it is needed, since a study does without PyTorch."""

from typing import TYPE_CHECKING

from pointmass.training.configs import Config, is_study, learns_system

if TYPE_CHECKING:
    from pointmass.training.jobs.tracked import TrackedJob
    from pointmass.training.jobs.training_job import TrainingJob


def job_class(config: Config) -> "type[TrackedJob]":
    if is_study(config):
        from pointmass.training.jobs.study import StudyJob

        return StudyJob
    return training_class(config)


def training_class(config: Config) -> "type[TrainingJob]":
    if learns_system(config):
        from pointmass.training.jobs.learn_job import LearnJob

        return LearnJob
    from pointmass.training.jobs.job import Job

    return Job
