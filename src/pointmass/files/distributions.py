"""A SciPy distribution from its name and parameters in a config."""

import math
from collections.abc import Mapping
from functools import cache
from typing import Any

from pointmass.errors import InputError, require_number, unknown_name


def load_distribution(what: str, settings: Mapping[str, Any], *, discrete: bool = False) -> Any:
    """`{distribution: t, df: 4, scale: 0.5}` gives `scipy.stats.t(df=4, scale=0.5)`; `{mixture: […]}` mixes some.

    With `discrete`, it may be a distribution of whole numbers too.
    """
    from scipy import stats

    options = {str(key).lower() if len(str(key)) > 1 else key: value for key, value in settings.items()}
    if list(options) == ["mixture"]:
        return _mixture(what, options["mixture"])
    name = options.pop("distribution", None)
    kinds = (stats.rv_continuous, stats.rv_discrete) if discrete else stats.rv_continuous
    known = {key: value for key, value in vars(stats).items() if isinstance(value, kinds)}
    if not isinstance(name, str) or name not in known:
        raise unknown_name(f"SciPy distribution for {what}:", name, known)
    shapes = (known[name].shapes or "").replace(",", " ").split()
    is_whole = isinstance(known[name], stats.rv_discrete)
    allowed = [*shapes, "loc"] if is_whole else [*shapes, "loc", "scale"]
    for key, value in options.items():
        if key not in allowed:
            raise unknown_name(f"parameter of {what}:", key, allowed)
        require_number(f"{what}.{key}", value)
    if missing := [shape for shape in shapes if shape not in options]:
        raise InputError(f"{what}: the distribution {name!r} also needs {', '.join(missing)}")
    distribution = known[name](**options)
    if not (distribution.support()[0] <= math.inf if is_whole else distribution.ppf(0.25) < distribution.ppf(0.75)):
        raise InputError(f"{what}: {options} are not valid parameters of {name!r}")
    return distribution


def _mixture(what: str, parts: Any) -> Any:
    from scipy import stats

    if not (isinstance(parts, list) and parts and all(isinstance(part, dict) and "weight" in part for part in parts)):
        raise InputError(f"{what}.mixture must list parts such as {{weight: 0.9, distribution: norm, scale: 2}}")
    components, weights = [], [part["weight"] for part in parts]
    for part in parts:
        require_number(f"a weight in {what}.mixture", part["weight"], above=0)
        frozen = load_distribution(what, {key: value for key, value in part.items() if key != "weight"})
        if not hasattr(frozen, "kwds"):
            raise InputError(f"{what}: a mixture cannot hold a mixture; list all the parts in one")
        shapes = {key: float(value) for key, value in frozen.kwds.items()}
        loc, scale = shapes.pop("loc", 0.0), shapes.pop("scale", 1.0)
        name = frozen.dist.name
        components.append(
            stats.Normal(mu=loc, sigma=scale) if name == "norm" else _family(name)(**shapes) * scale + loc
        )
    return stats.Mixture(components, weights=[weight / sum(weights) for weight in weights])


@cache
def _family(name: str) -> Any:
    from scipy import stats

    try:
        return stats.make_distribution(getattr(stats, name))
    except NotImplementedError:
        raise InputError(f"SciPy cannot put {name!r} in a mixture") from None
