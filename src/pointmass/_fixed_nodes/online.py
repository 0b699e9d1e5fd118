"""The filter on fixed nodes, a measurement at a time."""

import math
from typing import Any

from pointmass._fixed_nodes.stepping import FixedNodes, Posterior
from pointmass._inputs.steps import Step
from pointmass.density import Density
from pointmass.grid import Grid


class Online:
    log_likelihood_error = math.nan

    def __init__(self, stepper: FixedNodes) -> None:
        self.stepper, self.space, self.steps, self.log_likelihood = stepper, stepper.space, 0, 0.0
        self.posterior: Posterior | None = None

    def take(self, step: Step) -> Posterior:
        self.posterior = self.stepper.step(self.posterior, step)
        self.steps = step.k + 1
        self.log_likelihood += self.posterior.log_likelihood
        return self.posterior

    def progress(self) -> dict[str, Any]:
        """Plain numbers and arrays, for a pickle."""
        density = self.posterior and self.posterior.density
        nodes = density and {"grid": (*density.grid.bounds, density.grid.shape), "values": density.values}
        return {"steps": self.steps, "log_likelihood": float(self.log_likelihood), "posterior": nodes}

    def restore(self, progress: dict[str, Any]) -> None:
        self.steps, self.log_likelihood = progress["steps"], progress["log_likelihood"]
        if nodes := progress["posterior"]:
            # Normalising again would change the last digit.
            density = Density._normalised(Grid.trusted(*nodes["grid"]), nodes["values"])
            self.posterior = self.stepper.integrated(density)
