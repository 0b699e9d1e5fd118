"""Grid-based (point-mass) state prediction and filtering."""

from pointmass._runtime.old_paths import keep_old_paths
from pointmass.density import Density
from pointmass.dynamics import Dynamics
from pointmass.errors import GridWarning, ImpossibleMeasurementError, InputError
from pointmass.estimates import Estimates
from pointmass.filtering import forecast, run_filter
from pointmass.grid import Grid
from pointmass.learned.loading import load_rule
from pointmass.likelihoods import Measurement
from pointmass.outcome import Prediction
from pointmass.prediction import predict
from pointmass.updating import Update, update

__all__ = [
    "Density",
    "Dynamics",
    "Estimates",
    "Grid",
    "GridWarning",
    "ImpossibleMeasurementError",
    "InputError",
    "Measurement",
    "Prediction",
    "Update",
    "forecast",
    "load_rule",
    "predict",
    "run_filter",
    "update",
]

keep_old_paths()
