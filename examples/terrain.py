"""Terrain-aided navigation: find an aircraft from the height of the ground beneath it.

The map is real: the Jacksboro fault elevation model in matplotlib's sample data. The flight is simulated.

position' = position + velocity + w,  sd w = 15 m an axis;    z = height(position) + v,  sd v = 10 m
"""

import numpy as np
from matplotlib.cbook import get_sample_data
from scipy.ndimage import map_coordinates

from pointmass import Density, Dynamics, Measurement, run_filter

with get_sample_data("jacksboro_fault_dem.npz") as survey:
    HEIGHTS = survey["elevation"][::-1].T.astype(float)  # [east, north]
PIXEL = np.array([74.5, 92.5])  # metres in three seconds of arc at that latitude
START, START_SD, DRIFT_SD, SENSOR_SD = np.array([9000.0, 9000.0]), 600.0, 15.0, 10.0


def height(position, k=0):
    return map_coordinates(HEIGHTS, (position / PIXEL).T, order=1, mode="nearest")


def fly(steps, seed):
    """The true track, the known velocities and the measured heights."""
    rng = np.random.default_rng(seed)
    heading = 0.3 + 0.9 * np.sin(np.arange(steps) / 18)
    velocities = 110 * np.column_stack([np.cos(heading), np.sin(heading)])
    moves = np.vstack([rng.normal(START, START_SD), velocities[:-1] + rng.normal(0, DRIFT_SD, (steps - 1, 2))])
    track = moves.cumsum(axis=0)
    return track, velocities, height(track) + rng.normal(0, SENSOR_SD, steps)


def navigate(velocities, heights, nodes, **options):
    prior = Density.gaussian(START, START_SD**2, nodes, span=5)
    return run_filter(
        prior, Dynamics(1, DRIFT_SD**2), Measurement(height, SENSOR_SD**2), heights, velocities, **options
    )


def main(steps=100, nodes=81, picture="terrain.png"):
    track, velocities, heights = fly(steps, seed=3)
    # The map has a kink at every pixel, so each further digit takes many more nodes.
    result = navigate(velocities, heights, nodes, tolerance=0.03)

    print(f"Final position error {np.linalg.norm(result.means[-1] - track[-1]):.0f} m; picture in {picture}")
    figure = result.plot(names=["east (m)", "north (m)"], truth=track)
    plane = figure.axes[1]
    limits = plane.axis()
    edges = PIXEL * HEIGHTS.shape
    plane.imshow(
        HEIGHTS.T,
        origin="lower",
        extent=(0, edges[0], 0, edges[1]),
        cmap="gist_earth",
        alpha=0.6,
        aspect="auto",
    )
    plane.axis(limits)
    figure.savefig(picture)
    return result, track


if __name__ == "__main__":
    main()
