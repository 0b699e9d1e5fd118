"""The labels of a series' rows: whether they are times, and how they go on."""

import datetime
import warnings
from typing import Any

import numpy as np

from pointmass._runtime.clock import as_stamps
from pointmass._runtime.compute import Array
from pointmass.errors import InputError

# Whole numbers in this range are taken for years.
YEARS = (1000, 3000)
# The step of an index is read from this many of its last labels: enough for a few weekends.
RECENT = 30


def dates_of(index: Any) -> Array | None:
    """The dates or durations in a pandas index, if that is what it holds throughout."""
    if index is None or not len(index) or index.nlevels > 1 or index.hasnans:
        return None
    first = index[0]
    dated = isinstance(first, datetime.date | datetime.timedelta) or type(first).__name__ == "Period"
    if not (dated or (isinstance(first, str) and first[:4].isdigit() and first[4:5] == "-")):
        return None
    try:
        return as_stamps(index)
    except InputError:
        return None


def looks_like_years(index: Any) -> bool:
    """Whether `index` is a pandas index of whole numbers that could all be years."""
    whole = getattr(getattr(index, "dtype", None), "kind", "") in ("i", "u") and hasattr(index, "hasnans")
    return bool(whole and not index.hasnans and YEARS[0] <= index.min() and index.max() <= YEARS[1])


def recent(index: Any) -> Any:
    """The last labels of `index`, as many as `continued` needs. It is None if they are not times."""
    if index is None or (
        hasattr(index, "nlevels") and dates_of(index[-RECENT:]) is None and not looks_like_years(index)
    ):
        return None
    return index[-RECENT:].copy()


def joined(earlier: Any, later: Any) -> Any:
    """The `recent` labels of two series in a row, so that even one label still shows its step."""
    if later is None or type(earlier) is not type(later) or earlier.dtype != later.dtype:
        return later
    return (earlier.append(later) if hasattr(later, "hasnans") else np.concatenate([earlier, later]))[-RECENT:]


def continued(labels: Any, steps: int, others: Any = None) -> Any:
    """The `steps` labels after the `recent` ones, by their calendar or their usual step; None if they show neither.

    A single label takes the usual step of the `others`, which are those of another series.
    """
    if labels is None:
        return None
    if type(labels).__name__ == "PeriodIndex" and len(labels) == 1:
        return labels.repeat(steps) + np.arange(1, steps + 1)
    if (dates := by_calendar(labels, steps)) is not None:
        return dates
    ordinals = type(labels).__name__ == "PeriodIndex"
    values = labels.asi8 if ordinals else np.asarray(labels) if looks_like_years(labels) else as_stamps(labels)
    spaced = values
    if len(labels) == 1 and type(others) is type(labels) and others.dtype == labels.dtype:
        spaced = np.asarray(others) if looks_like_years(others) else as_stamps(others)
    if not (gaps := np.sort(np.diff(np.unique(spaced)))).size:
        return None
    moves = gaps[(gaps.size - 1) // 2] * np.arange(1, steps + 1)
    if hasattr(labels, "hasnans") and labels.dtype != object and not isinstance(labels[0], str):
        return (labels[-1:].repeat(steps) + moves).rename(labels.name)
    return values[-1] + moves


def by_calendar(labels: Any, steps: int) -> Any:
    """The next `steps` dates at the frequency that pandas finds in `labels`, or None if it finds none.

    Months, business days and days across a change of the clocks have no one length, so a fixed step would not do.
    """
    if type(labels).__name__ == "PeriodIndex" or as_stamps(labels).dtype.kind != "M":
        return None
    import pandas as pd

    dates = (
        labels
        if isinstance(labels, pd.DatetimeIndex)
        else pd.DatetimeIndex(as_stamps(labels), name=getattr(labels, "name", None))
    )
    with warnings.catch_warnings():
        # pandas announces that this will become an offset, which serves as well as a string.
        warnings.filterwarnings("ignore", ".*infer_freq")
        frequency = dates.freq or (pd.infer_freq(dates) if len(dates) > 2 else None)
    if frequency is None:
        return None
    later = pd.date_range(dates[-1], periods=steps + 1, freq=frequency, name=dates.name, unit=dates.unit)[1:]
    return later if hasattr(labels, "hasnans") else later.to_numpy()
