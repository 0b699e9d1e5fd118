"""Every pair of features keeps the invariants, or gives a clear error. These are a seeded part of the benchmark's."""

import zlib

import pytest

from pointmass import Dynamics
from pointmass._results import checking
from references.pairs import cases, work
from references.pairs.cases import Case, Trial
from references.pairs.known_failures import KNOWN_FAILURES

# One case in so many is run. The choice goes by a case's name, so it stays the same when the table grows.
ONE_IN = 15


def is_chosen(trial):
    if trial.case.refusal:
        return True
    return zlib.crc32(f"{cases.SEED} {trial.case.name}".encode()) % ONE_IN == 0


def marked(trial):
    reason = KNOWN_FAILURES.get(trial.name)
    marks = [pytest.mark.xfail(reason=reason, strict=True, raises=AssertionError)] if reason else []
    return pytest.param(trial, id=trial.name, marks=marks)


@pytest.mark.parametrize("trial", [marked(trial) for trial in cases.trials() if is_chosen(trial)])
def test_the_invariant_holds(trial):
    assert trial.failure() is None


def test_every_pair_meets_in_a_case_of_its_own():
    met = {trial.case for trial in cases.trials()}
    for first, second in cases.pairs():
        names = [first.name, second.name]
        assert any({*names} <= {*case.names} and case.refusal == cases.refusal_of(names) for case in met), names


def test_each_known_failure_is_a_trial():
    assert set(KNOWN_FAILURES) <= {trial.name for trial in cases.trials()}


def test_a_run_that_does_not_end_fails(monkeypatch):
    monkeypatch.setattr(work, "MOST_WORK", 500)
    assert "no end" in Trial(Case.of("function f"), "the verb").failure()


def test_a_matrix_drift_that_is_cut_at_the_bounds_would_be_caught(monkeypatch):
    monkeypatch.setattr(type(Dynamics.continuous(0, 1)), "_needs_substeps", property(lambda self: callable(self.f)))
    for invariant in ("matrices as functions", "cut gaps"):
        assert "moments" in Trial(Case.of("bounded", "continuous"), invariant).failure()


def test_an_angle_that_is_not_wrapped_would_be_caught(monkeypatch):
    monkeypatch.setattr(checking, "Wrapped", lambda straight, periods, directions: straight)
    assert "the variance of the residuals" in Trial(Case.of("angle"), "normal residuals").failure()


def test_counts_that_are_off_by_one_would_be_caught(monkeypatch):
    quantiles = checking.Mixed.quantiles
    monkeypatch.setattr(checking.Mixed, "quantiles", lambda self, levels: quantiles(self, levels) + 1)
    assert "predicted quantiles" in Trial(Case.of("Poisson"), "a split regime").failure()
