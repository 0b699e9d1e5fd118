"""Whole Stone Soup trackers, with its own predictor and with ours, beside a Kalman filter."""

import numpy as np
from stonesoup.predictor import pointmass as original

from pointmass.evaluation.tables import Table
from pointmass.stonesoup import PointMassPredictor
from references.trackers import worst_error

VARIANCES = (1, 0.1, 0.01, 0.001)


def table() -> Table:
    rows = []
    for ndim, nodes in ((2, 41), (4, 15)):
        cells = []
        for variance in VARIANCES:
            ours, theirs = (
                np.mean([worst_error(predictor, ndim, nodes, variance, seed) for seed in (20, 21, 22)])
                for predictor in (PointMassPredictor, original.PointMassPredictor)
            )
            cells.append(f"{ours:.2g} / {theirs:.2g}")
        rows.append([f"{ndim}-D, {nodes} nodes an axis", *cells])
    note = "The worst mean of ten steps in sd, averaged over three tracks: with our predictor / with Stone Soup's."
    return Table(
        "Stone Soup trackers", ["Constant velocity", *(f"R = {variance:g}" for variance in VARIANCES)], rows, note
    )
