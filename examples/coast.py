"""An animal that swims round the south of Vancouver Island, tracked by rough fixes and the depths of its dives.

The coast and the depths are real: matplotlib's sample `topobathy`. The track is simulated.
"""

from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib import cbook

from pointmass import Markov, likeliest_path, smooth

KM_A_DEGREE = 111.2
# Latitude and longitude of the places that the animal passes, from the open Pacific to the Strait of Georgia.
WAYPOINTS = [
    (48.85, 234.2),
    (48.5, 235.15),
    (48.28, 236.1),
    (48.26, 236.7),
    (48.62, 236.8),
    (48.85, 237.05),
    (49.3, 236.2),
    (49.6, 235.4),
]
FIX_SD_KM = 15.0
FIX_EVERY = 4
DEPTH_SD_M = 40.0


def sea_floor() -> xr.DataArray:
    """The depth in metres, on coordinates in kilometres."""
    sample = cbook.get_sample_data("topobathy.npz")
    north, east = in_km(sample["latitude"], sample["longitude"])
    return xr.DataArray(-sample["topo"], coords={"km north": north, "km east": east})


def in_km(latitude, longitude):
    return KM_A_DEGREE * (np.asarray(latitude) - 48), KM_A_DEGREE * np.cos(np.radians(49)) * (
        np.asarray(longitude) - 234
    )


def swim(depth: xr.DataArray, steps: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The true cells, and at each step a fix (north, east) or none, and the depth of a dive to the floor."""
    rng = np.random.default_rng(seed)
    corners = np.column_stack(in_km(*np.transpose(WAYPOINTS)))
    along = np.append(0, np.hypot(*np.diff(corners, axis=0).T).cumsum())
    line = np.column_stack([np.interp(np.linspace(0, along[-1], steps), along, axis) for axis in corners.T])
    rows, columns = np.nonzero(depth.values > 0)
    cells = np.column_stack([depth["km north"][rows], depth["km east"][columns]])
    nearest = np.square(line[:, None] - cells).sum(axis=2).argmin(axis=1)
    fixes = rng.normal(cells[nearest], FIX_SD_KM)
    fixes[np.arange(steps) % FIX_EVERY > 0] = np.nan
    return cells[nearest], np.column_stack([fixes, rng.normal(depth.values[rows, columns][nearest], DEPTH_SD_M)])


def main(steps: int = 100, picture: Path = Path("coast.png")):
    depth = sea_floor()
    truth, readings = swim(depth, steps, seed=0)
    floor = depth.values

    def log_likelihood(z, x, k):
        by_depth = -0.5 * ((floor[floor > 0] - z[2]) / DEPTH_SD_M) ** 2
        return by_depth - 0.5 * np.nansum(((x - z[:2]) / FIX_SD_KM) ** 2, axis=1)

    sea = Markov.on_map(depth > 0, diffusion=3.0)  # km² an hour
    hours = np.linspace(0, 600, steps)
    result = smooth(None, sea, log_likelihood, readings, times=hours)
    track = likeliest_path(None, sea, log_likelihood, readings, times=hours)
    figure = result.plot(truth=truth, track=track)
    panel = figure.axes[0]
    panel.plot(
        readings[:, 1], readings[:, 0], "x", color="0.25", markersize=4, label="fixes", scalex=False, scaley=False
    )
    panel.legend(frameon=False, ncols=4, loc="lower left", bbox_to_anchor=(0, 1))
    figure.savefig(picture, dpi=110)
    return result, track, truth


if __name__ == "__main__":
    main()
