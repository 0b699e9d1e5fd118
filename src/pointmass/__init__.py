"""Grid-based (point-mass) state prediction and filtering."""

from pointmass.density import Density
from pointmass.dynamics import Dynamics
from pointmass.grid import Grid
from pointmass.prediction import predict
