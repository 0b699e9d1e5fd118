"""The names and typical sizes of the columns that a model is learned from."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pointmass._runtime.compute import Array
from pointmass.errors import InputError


@dataclass(frozen=True)
class Scaling:
    """Of the training part alone. A model works in the data's units, and standardises with these inside."""

    measurements: list[str]
    means: list[float]
    sds: list[float]
    changes: list[float]
    """The root mean square of each measurement's change from one reading to the next."""
    inputs: list[str]
    input_means: list[float]
    input_sds: list[float]

    @classmethod
    def of(cls, names: list[str], z: Sequence[Array], input_names: list[str], u: Sequence[Array]) -> "Scaling":
        """Each series has measurements (steps, m) in `z`, and inputs (steps, c) in `u`."""
        changes = []
        for entry, name in enumerate(names):
            differences = np.concatenate([np.diff(one[~np.isnan(one[:, entry]), entry]) for one in z])
            if not differences.any():
                raise InputError(f"{name} never changes within a series of the training part, so it shows no dynamics")
            changes.append(float(np.sqrt(np.mean(differences**2))))
        readings = np.concatenate(z)
        inputs = np.concatenate([one[:-1] for one in u])
        input_sds = inputs.std(axis=0)
        return cls(
            names,
            np.nanmean(readings, axis=0).tolist(),
            np.nanstd(readings, axis=0).tolist(),
            changes,
            input_names,
            inputs.mean(axis=0).tolist(),
            np.where(np.ptp(inputs, axis=0) > 0, input_sds, 1.0).tolist(),
        )
