"""A SciPy distribution from its name and parameters in a config."""

from collections.abc import Mapping
from typing import Any

from pointmass.errors import InputError, require_number, unknown_name


def load_distribution(what: str, settings: Mapping[str, Any]) -> Any:
    """`{distribution: t, df: 4, scale: 0.5}` gives `scipy.stats.t(df=4, scale=0.5)`."""
    from scipy import stats

    options = dict(settings)
    name = options.pop("distribution", None)
    known = {key: value for key, value in vars(stats).items() if isinstance(value, stats.rv_continuous)}
    if not isinstance(name, str) or name not in known:
        raise unknown_name(f"SciPy distribution for {what}:", name, known)
    shapes = (known[name].shapes or "").replace(",", " ").split()
    for key, value in options.items():
        if key not in (*shapes, "loc", "scale"):
            raise unknown_name(f"parameter of {what}:", key, [*shapes, "loc", "scale"])
        require_number(f"{what}.{key}", value)
    if missing := [shape for shape in shapes if shape not in options]:
        raise InputError(f"{what}: the distribution {name!r} also needs {', '.join(missing)}")
    distribution = known[name](**options)
    if not distribution.ppf(0.25) < distribution.ppf(0.75):
        raise InputError(f"{what}: {options} are not valid parameters of {name!r}")
    return distribution
