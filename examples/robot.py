"""A robot that starts with its heading unknown, and takes bearings to the corners of a room.

x' = x + cos θ,  y' = y + sin θ,  θ' = θ + 0.05,  each with noise of variance 0.01;    bearings have an sd of 4°
"""

import numpy as np

from pointmass import Density, Dynamics, Grid, Measurement, System, run_filter

TURN, STEP_SD, BEARING_SD = 2 * np.pi, 0.1, np.radians(4)
CORNERS = np.array([[0, 0], [10, 0], [10, 10], [0, 10]])
START = np.array([1.0, 2.0, 0.3])


def drive(state, u=None, k=0):
    x, y, heading = state.T
    return np.column_stack([x + np.cos(heading), y + np.sin(heading), heading + 0.05])


def bearings(state, k=0):
    """From the robot's own heading."""
    return np.arctan2(CORNERS[:, 1] - state[:, 1:2], CORNERS[:, 0] - state[:, :1]) - state[:, 2:]


def simulate(steps, seed):
    rng, track = np.random.default_rng(seed), [START]
    for _ in range(steps - 1):
        track.append(drive(track[-1][None])[0] + rng.normal(0, STEP_SD, 3))
    track = np.array(track)
    return track, (bearings(track) + rng.normal(0, BEARING_SD, (steps, 4))) % TURN


def system(prior=None):
    """By default it is anywhere in the room, facing any way."""
    room = Grid([0.25, 0.25, -np.pi], [9.75, 9.75, np.pi], [20, 20, 25])
    dynamics = Dynamics(drive, STEP_SD**2, periods=[None, None, TURN])
    return System(prior or Density(room, np.ones(room.shape)), dynamics, Measurement(bearings, BEARING_SD**2, TURN))


def main(steps=10, picture="robot.png"):
    track, measured = simulate(steps, seed=1)
    result = run_filter(*system(), measured)

    print(f"Last state {result.means[-1].round(2)} ± {result.sds[-1].round(2)}; picture in {picture}")
    result.plot(names=["x", "y", "heading"], truth=track).savefig(picture)
    return result, measured


if __name__ == "__main__":
    main()
