"""From the table of features to a case for each pair, and the trials of each case."""

import itertools
import warnings
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from math import prod
from typing import NamedTuple

from pointmass import Estimates, InputError, run_filter, smooth
from references.pairs import checks
from references.pairs.features import FEATURES, MODEL_GROUPS, NOT_OFFERED, Feature
from references.pairs.models import Model
from references.pairs.runs import Finding, Run
from references.pairs.work import TooMuchWork

SEED = 7
# A long series has this many steps, divided by the cost of its features, but at least the second number.
LONG_STEPS, LEAST_LONG_STEPS = 400, 20
BY_NAME = {feature.name: feature for feature in FEATURES}
DEFAULTS = {feature.group: feature for feature in reversed(FEATURES)}
# The verbs that give a whole result, so that it can be compared with that of a restated model.
WHOLE_VERBS = {"run_filter": run_filter, "smooth": smooth}


def pairs() -> list[tuple[Feature, Feature]]:
    """Every two features of different groups."""
    return [(first, second) for first, second in itertools.combinations(FEATURES, 2) if first.group != second.group]


def refusal_of(names: list[str]) -> str | None:
    """The words of the error, if any two of these features are not offered together."""
    return next((words for one, other, words in NOT_OFFERED if {*one} & {*names} and {*other} & {*names}), None)


@dataclass(frozen=True)
class Case:
    """One feature of each group, by their `names`."""

    names: tuple[str, ...]

    @classmethod
    def of(cls, *names: str) -> "Case":
        """With these features, and the first of each other group that is offered with them.

        The output is "check" wherever it can be, since a fault often shows only in the residuals.
        """
        chosen = {BY_NAME[name].group: name for name in names}
        for group in (*MODEL_GROUPS, "verb", "output"):
            options = ["check"] * (group == "output") + [row.name for row in FEATURES if row.group == group]
            offered = (name for name in options if refusal_of([*chosen.values(), name]) is None)
            chosen.setdefault(group, next(offered, DEFAULTS[group].name))
        return cls(tuple(feature.name for feature in FEATURES if feature.name in chosen.values()))

    @property
    def name(self) -> str:
        """Its verb and its output, after those features of the model that are not the first of their group."""
        shown = [name for name in self.names[:-2] if DEFAULTS[BY_NAME[name].group].name != name]
        return " + ".join([*shown, *self.names[-2:]])

    @property
    def verb(self) -> str:
        return self.names[-2]

    @property
    def output(self) -> str:
        return self.names[-1]

    @property
    def refusal(self) -> str | None:
        return refusal_of(list(self.names))

    @property
    def model(self) -> Model:
        return Model(**{field: value for name in self.names[:-2] for field, value in BY_NAME[name].states.items()})

    @cached_property
    def run(self) -> Run:
        # Each case has its own data, which stays the same when the table grows.
        seed = zlib.crc32(f"{SEED} {self.name}".encode())
        long_steps = max(LONG_STEPS // prod(BY_NAME[name].cost for name in self.names), LEAST_LONG_STEPS)
        return Run(self.model, self.model.draw(seed), BY_NAME[self.output].states, long_steps, seed)

    @cached_property
    def whole_result(self) -> Estimates:
        return self.run.estimates(WHOLE_VERBS[self.verb])

    def invariants(self) -> list[str]:
        """The names of what must hold of it."""
        if self.refusal:
            return ["a clear error"]
        if self.verb not in WHOLE_VERBS or self.output not in ("moments", "check"):
            return ["the verb"]
        ways = [way for way in checks.RESTATEMENTS if checks.can_restate(self.model, way)]
        return ["the verb", *ways] + ["normal residuals"] * (self.names[-2:] == ("run_filter", "check"))

    def findings(self, invariant: str) -> Iterator[Finding]:
        if invariant in checks.RESTATEMENTS:
            yield from checks.restated(self.run, self.whole_result, WHOLE_VERBS[self.verb], invariant)
        elif invariant == "normal residuals":
            yield from checks.normal_residuals(self.run)
        else:
            yield from BY_NAME[self.verb].states(self.run)
            if self.verb in WHOLE_VERBS:
                yield from checks.of_outputs(self.run, self.whole_result)


class Trial(NamedTuple):
    """One invariant of one case."""

    case: Case
    invariant: str

    @property
    def name(self) -> str:
        return f"{self.case.name}: {self.invariant}"

    def failure(self) -> str | None:
        """What goes wrong, or None. A warning counts as an error, and so does a run that does not end."""
        refusal = self.case.refusal
        try:
            with warnings.catch_warnings(action="error", category=UserWarning):
                findings = list(self.case.findings(self.invariant))
        # Whatever is raised is this trial's failure, and must not end the others.
        except (Exception, TooMuchWork) as error:
            is_clear = refusal and refusal in str(error) and isinstance(error, InputError | TypeError | UserWarning)
            return None if is_clear else f"{type(error).__name__}: {error}"
        if refusal:
            return f"no error that says {refusal!r}"
        missed = [
            f"{name}: {distance:.2g} apart, where {allowed:.2g} is allowed"
            for name, distance, allowed in findings
            if not distance <= allowed
        ]
        return "; ".join(missed) or None


@cache
def trials() -> list[Trial]:
    """All of them. Those of one case stand together, and share its runs."""
    cases = dict.fromkeys(Case.of(first.name, second.name) for first, second in pairs())
    return [Trial(case, invariant) for case in cases for invariant in case.invariants()]
