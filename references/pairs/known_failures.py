"""The trials that fail today, each with its reason. The tests expect them to, so one that is mended must leave."""

from references.pairs.checks import RESTATEMENTS

_ALL = ["the verb", *(way for way in RESTATEMENTS if way != "cut gaps"), "normal residuals"]
_IDLE_AXIS = ["an idle axis"]

# For each reason, the features of the models that it holds for, and their invariants that fail under `check=True`.
_BY_REASON = {
    "a transition density is read for all pairs of nodes, so in 3-D it runs out of them, and warns": {
        "log-density + 2-D": _IDLE_AXIS,
        "log-density + 3-D": _ALL,
    },
    "bounds and noise that is not Gaussian need a plain lattice, which beyond 2-D takes more than the limit of work": {
        "Student steps + 3-D": _IDLE_AXIS,
        "bounded + 3-D": ["an idle axis", "normal residuals"],
    },
    "in 4-D, mixing the regimes takes more than the limit of work": {
        "regimes + 3-D": _IDLE_AXIS,
        "switching by state + 3-D": _IDLE_AXIS,
    },
}

KNOWN_FAILURES = {
    f"{features} + run_filter + check: {invariant}": reason
    for reason, models in _BY_REASON.items()
    for features, invariants in models.items()
    for invariant in invariants
}
