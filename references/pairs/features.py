"""The table of features. A new one is one more row, and then meets each feature of every other group."""

from typing import Any, NamedTuple

import numpy as np

from references.pairs import sensors, verbs
from references.pairs.models import TURN
from references.pairs.runs import LEVELS_IN_THREES

MODEL_GROUPS = ("dynamics", "space", "time", "measurement", "regimes", "dimension")


class Feature(NamedTuple):
    group: str
    name: str
    states: Any
    """The fields of `Model` that it sets; for a verb, its check; and for an output, the options that ask for it."""
    cost: int = 1
    """A long series is this many times shorter with it."""


# The first row of a group serves wherever a pair names no other.
FEATURES = [
    Feature("dynamics", "matrix f", {}),
    Feature("dynamics", "function f", {"bend": 0.3}),
    Feature("dynamics", "Student steps", {"noise": "Student"}),
    Feature("dynamics", "noise by state", {"noise": "by state"}),
    Feature("dynamics", "log-density", {"noise": "density"}, 4),
    Feature("dynamics", "inputs", {"has_inputs": True}),
    Feature("dynamics", "list of dynamics", {"varies": True}, 2),
    Feature("space", "real", {}),
    Feature("space", "bounded", {"bounds": (-0.8, 2.0)}),
    Feature("space", "periodic", {"period": TURN}),
    Feature("time", "discrete", {}),
    Feature("time", "continuous", {"time": "numbers"}, 4),
    Feature("time", "dates", {"time": "dates"}, 4),
    Feature("measurement", "Gaussian", {"sensor": sensors.gaussian}),
    Feature("measurement", "function h", {"sensor": sensors.bent}),
    Feature("measurement", "Student readings", {"sensor": sensors.student}),
    Feature("measurement", "angle", {"sensor": sensors.angle, "reads_angle": True}),
    Feature("measurement", "censored", {"sensor": sensors.censored}),
    Feature("measurement", "noise by step", {"sensor": sensors.by_step}, 2),
    Feature("measurement", "Poisson", {"sensor": sensors.poisson}),
    Feature("measurement", "negative binomial", {"sensor": sensors.negative_binomial}),
    Feature("measurement", "binomial by step", {"sensor": sensors.binomial}),
    Feature("measurement", "volatility", {"sensor": sensors.volatility}),
    Feature("measurement", "Student volatility", {"sensor": sensors.student_volatility}),
    Feature("measurement", "from_distribution", {"sensor": sensors.gamma}, 2),
    Feature("measurement", "censored distribution", {"sensor": sensors.censored_gamma}, 2),
    Feature("measurement", "von Mises", {"sensor": sensors.von_mises, "reads_angle": True}, 2),
    Feature("measurement", "bare likelihood", {"sensor": sensors.bare_function, "drawn_from": sensors.gaussian}),
    Feature("regimes", "one regime", {}),
    Feature("regimes", "regimes", {"switching": "fixed"}),
    Feature("regimes", "switching by state", {"switching": "by state"}),
    Feature("regimes", "sensor by regime", {"switching": "fixed", "sensor_by_regime": True}, 2),
    Feature("dimension", "1-D", {}),
    Feature("dimension", "2-D", {"ndim": 2}, 8),
    Feature("dimension", "3-D", {"ndim": 3}, 20),
    Feature("verb", "run_filter", verbs.filtering),
    Feature("verb", "smooth", verbs.smoothing),
    Feature("verb", "many series", verbs.many_series),
    Feature("verb", "Filter", verbs.stepping),
    Feature("verb", "forecast", verbs.forecasting),
    Feature("verb", "predict", verbs.predicting),
    Feature("verb", "update", verbs.updating),
    Feature("verb", "log_likelihood", verbs.likelihood_alone),
    Feature("verb", "fit", verbs.fitting),
    Feature("verb", "simulate", verbs.simulating),
    Feature("output", "moments", {}),
    Feature("output", "quantiles", {"levels": (np.arange(100) + 0.5) / 100}),
    Feature("output", "check", {"check": True, "levels": LEVELS_IN_THREES}),
    Feature("output", "densities", {"keep_densities": True}),
    Feature("output", "paths", {"paths": 400, "seed": 0}),
]

_WITHOUT_ESTIMATES = ("Filter", "predict", "update", "log_likelihood", "fit", "simulate")
_NO_SUCH_OPTION = "unexpected keyword argument"
# Each pair of one of the first features and one of the second is not offered, and its error must hold these words.
NOT_OFFERED = [
    (["Student steps"], ["continuous", "dates"], "diffusion must be"),
    (["log-density"], ["continuous", "dates"], "use Dynamics.continuous"),
    (["log-density", "bare likelihood"], ["simulate"], "cannot be drawn from"),
    (["bare likelihood"], ["check"], "only a built-in measurement"),
    (["list of dynamics", "regimes", "switching by state", "sensor by regime"], ["predict"], "must be a Dynamics"),
    (["sensor by regime"], ["update"], "needs Regimes"),
    (_WITHOUT_ESTIMATES, ["quantiles", "check", "densities", "paths"], _NO_SUCH_OPTION),
    (["run_filter"], ["paths"], _NO_SUCH_OPTION),
]
