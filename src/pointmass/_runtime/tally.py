"""A count of the work that this thread has done, which stands in for a clock.

Each costly routine adds what it takes, going by the sizes of its arrays. The unit is about a microsecond of one core
of an AMD EPYC. No real clock is read, so a result that depends on the count does not depend on the machine.
"""

import threading

UNITS_A_SECOND = 1e6


class _Tally(threading.local):
    units = 0


_TALLY = _Tally()


def count_work(units: float) -> None:
    # Whole numbers add up exactly, so the same run counts the same whatever the thread did before it.
    _TALLY.units += int(units)


def work_so_far() -> int:
    return _TALLY.units
