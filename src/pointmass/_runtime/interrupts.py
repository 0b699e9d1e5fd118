"""Signals to stop, as an exception that no library mistakes for an ordinary error or a clean exit."""

import _thread
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

# An exception that lands in a destructor or a C callback is lost, so it is raised again this often until it gets out.
REPEAT_SECONDS = 0.2


class Interrupted(BaseException):
    def __init__(self, number: int, advice: str = "") -> None:
        super().__init__(number, advice)
        self.number, self.advice = number, advice

    def __str__(self) -> str:
        return f"stopped by {signal.Signals(self.number).name}{self.advice}"


class _Listener:
    """The signal handler of one outermost `interruptible` block."""

    def __init__(self) -> None:
        self.received: int | None = None
        self.holds, self.ended = 0, False

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if self.received is None:
            self.received = number
            _thread.start_new_thread(self._repeat, (number,))  # `threading` takes locks that this frame may hold
        self.raise_if_due()

    def _repeat(self, number: int) -> None:
        time.sleep(REPEAT_SECONDS)
        while not self.ended:
            _thread.interrupt_main(signal.Signals(number))
            time.sleep(REPEAT_SECONDS)

    def raise_if_due(self) -> None:
        if self.received is not None and not (self.holds or self.ended or _cleaning_up()):
            raise Interrupted(self.received)


_listeners: list[_Listener] = []


def _cleaning_up() -> bool:
    error = sys.exception()
    while error is not None and not isinstance(error, Interrupted):
        error = error.__context__
    return error is not None


def _stop_signals() -> list[int]:
    """A closed terminal is one too, except under `nohup`. A host that handles SIGTERM, like submitit, keeps it."""
    numbers: list[int] = [signal.SIGINT]
    if not callable(signal.getsignal(signal.SIGTERM)):
        numbers.append(signal.SIGTERM)
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        numbers.append(signal.SIGHUP)
    return numbers


@contextmanager
def _listening() -> Iterator[_Listener]:
    if _listeners:
        yield _listeners[0]
        return
    listener, report = _Listener(), sys.unraisablehook

    def report_others(lost: Any) -> None:
        if not isinstance(lost.exc_value, Interrupted):
            report(lost)

    previous = {number: signal.signal(number, listener) for number in _stop_signals()}
    try:
        _listeners.append(listener)
        sys.unraisablehook = report_others
        yield listener
    finally:
        listener.ended, sys.unraisablehook = True, report
        _listeners.clear()
        for number, handler in previous.items():
            signal.signal(number, handler)


@contextmanager
def interruptible() -> Iterator[None]:
    """A signal ends the block with `Interrupted`. Further ones do not disturb the cleaning up."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    with _listening() as listener:
        try:
            yield
        except (Exception, SystemExit) as error:
            # The signal may land where a library turns it into an error of its own.
            if listener.received:
                raise Interrupted(listener.received) from error
            raise
        listener.raise_if_due()


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Within `interruptible`, a signal waits for the end of this block."""
    if not _listeners or threading.current_thread() is not threading.main_thread():
        yield
        return
    listener = _listeners[0]
    listener.holds += 1
    try:
        yield
    finally:
        listener.holds -= 1
    listener.raise_if_due()
