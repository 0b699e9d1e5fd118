"""The set-up that a selection model was trained for, and how another differs from it."""

from typing import Any

import numpy as np

from pointmass.dynamics import Transition

# Uneven, so that no periodic f or symmetric noise can agree at all of them by chance.
PROBES = np.array([[-7.3], [-3.1], [-1.2], [-0.37], [0.0], [0.21], [0.9], [2.6], [6.7]])


def fingerprint(transition: Transition) -> dict[str, list[float]]:
    """f and the noise's density at fixed points: a comparison that needs no stored code."""
    transition = getattr(transition, "original", transition)  # a table of f does not reach all of the points
    singular = getattr(transition.noise, "singular", False)
    noise = np.zeros(len(PROBES)) if singular else transition.noise.pdf(PROBES * transition.noise.sd)
    return {
        "f": transition.move(PROBES).ravel().tolist(),
        "noise": [*transition.noise.sd.tolist(), *noise.tolist()],
    }


def differences(trained: dict[str, Any], transition: Transition) -> list[str]:
    """In words, how `transition` differs from the one with the fingerprint `trained`."""
    given, found = fingerprint(transition), []
    if not np.allclose(given["f"], trained["f"], rtol=1e-6, atol=1e-9):
        worst = int(np.argmax(np.abs(np.subtract(given["f"], trained["f"]))))
        found.append(
            f"the dynamics differ: f({PROBES[worst, 0]:g}) is {given['f'][worst]:.6g}, "
            f"but was {trained['f'][worst]:.6g} in training"
        )
    if not np.allclose(given["noise"], trained["noise"], rtol=1e-6, atol=1e-12):
        variances = [f"{noise[0] ** 2:.6g}" for noise in (given["noise"], trained["noise"])]
        detail = (
            "its shape or mean is another" if len(set(variances)) == 1 else "its variance is {}, but was {} in training"
        )
        found.append(f"the noise differs: {detail.format(*variances)}")
    return found
