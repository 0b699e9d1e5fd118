"""A parameter's profile likelihood: its interval and its plot."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from pointmass._runtime.compute import Array
from pointmass._storage.pickles import is_unversioned, versioned
from pointmass.errors import InputError, require_number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The curve between two computed values is drawn with this many points.
BETWEEN = 20


@dataclass
class Profile:
    """What `Fit.profile` returns.

    Attributes
    ----------
    name : str
        Of the parameter.
    values : ndarray (n,)
        Of the parameter, rising.
    log_likelihoods : ndarray (n,)
        The highest at each value, over the other parameters.
    bounds : (low, high)
        Of the parameter.
    level : float
        The values reach beyond the interval of this level, where it ends before the bounds.

    Examples
    --------
    >>> def build(mean):
    ...     return System(Density.gaussian(mean, 1), Dynamics(1, 1), Measurement(1, 3))
    >>> profile = fit(build, [5.0], start={"mean": 1}).profile("mean")
    >>> round(float(profile.values[profile.log_likelihoods.argmax()]), 2)
    5.0
    """

    name: str
    values: Array
    log_likelihoods: Array
    bounds: tuple[float, float]
    level: float

    def __getstate__(self) -> dict[str, Any]:
        return versioned(vars(self))

    def __setstate__(self, state: dict[str, Any]) -> None:
        is_unversioned("Profile", state)
        vars(self).update({name: value for name, value in state.items() if name != "format_version"})

    def interval(self, level: float | None = None) -> tuple[float, float]:
        """The range of the values that a likelihood-ratio test does not reject.

        Parameters
        ----------
        level : float, optional
            By default the profile's own, and no more than that.

        Returns
        -------
        (low, high)
            An end is the bound if the likelihood does not fall far enough on that side.

        Raises
        ------
        InputError
            If the level is higher than the profile's own.

        Examples
        --------
        >>> def build(mean):
        ...     return System(Density.gaussian(mean, 1), Dynamics(1, 1), Measurement(1, 3))
        >>> np.round(fit(build, [5.0], start={"mean": 1}).profile("mean").interval(0.68), 1).tolist()
        [3.0, 7.0]
        """
        level = self.level if level is None else level
        require_number("level", level, above=0, below=1)
        if level > self.level:
            raise InputError(
                f"this profile reaches only the level {self.level}; ask for profile({self.name!r}, {level})"
            )
        values, roots = self._curve()
        reach = NormalDist().inv_cdf((1 + level) / 2)
        inside = np.flatnonzero(np.abs(roots) <= reach)
        ends = []
        for side, last, outwards in ((0, inside[0], -1), (1, inside[-1], 1)):
            if 0 <= last + outwards < len(values):
                pair = [last, last + outwards]
                ends.append(float(np.interp(reach, np.abs(roots[pair]), values[pair])))
            else:
                ends.append(self.bounds[side] if np.isfinite(self.log_likelihoods[-side]) else float(values[last]))
        return ends[0], ends[1]

    def _curve(self) -> tuple[Array, Array]:
        """Many values, and the signed root of twice the loss at each. That is nearly a line, so it is interpolated."""
        from scipy.interpolate import PchipInterpolator

        possible = np.isfinite(self.log_likelihoods)
        values = self.values[possible]
        logs = self.log_likelihoods[possible]
        roots = np.sign(values - values[logs.argmax()]) * np.sqrt(2 * (logs.max() - logs))
        if len(values) < 2:
            return values, roots
        # By rank, since the values were spaced to suit the curve, over any number of powers of ten.
        ranks = np.arange(len(values))
        curve = PchipInterpolator(ranks, np.column_stack([values, roots]))(np.arange(BETWEEN * ranks[-1] + 1) / BETWEEN)
        return curve[:, 0], curve[:, 1]

    def plot(self) -> "Figure":
        """The log-likelihood below its maximum, with the interval.

        Returns
        -------
        matplotlib.figure.Figure
            It is not shown: call its `savefig`, or display it in a notebook.

        Examples
        --------
        >>> def build(mean):
        ...     return System(Density.gaussian(mean, 1), Dynamics(1, 1), Measurement(1, 3))
        >>> fit(build, [5.0], start={"mean": 1}).profile("mean").plot().axes[0].get_xlabel()
        'mean'
        """
        return profiles_figure([self])

    def _draw(self, panel: Any, label: str) -> None:
        values, roots = self._curve()
        low, high = self.interval()
        cut = -(NormalDist().inv_cdf((1 + self.level) / 2) ** 2) / 2
        panel.axvspan(max(low, values[0]), min(high, values[-1]), color="C0", alpha=0.12, linewidth=0)
        panel.axhline(cut, color="gray", linestyle="--", linewidth=1)
        panel.plot(values, -(roots**2) / 2, color="C0")
        panel.plot(self.values, self.log_likelihoods - self.log_likelihoods.max(), ".", color="C0")
        panel.set(xlabel=label, ylabel="log-likelihood less its maximum")
        panel.set_title(f"{100 * self.level:g}% interval: {low:.4g} to {high:.4g}")
        panel.locator_params(axis="x", nbins=6)


def profiles_figure(profiles: list[Profile]) -> "Figure":
    """A panel each, three to a row."""
    from pointmass._storage.pictures import new_figure, plain

    columns = min(len(profiles), 3)
    figure, panels = new_figure(-(-len(profiles) // columns), columns)
    for profile, panel in zip(profiles, panels, strict=False):
        profile._draw(panel, plain(profile.name))
    for panel in panels[len(profiles) :]:
        panel.remove()
    return figure
