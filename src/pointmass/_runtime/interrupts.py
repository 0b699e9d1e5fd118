"""SIGINT and SIGTERM as an exception that no library mistakes for an ordinary error or a clean exit."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class Interrupted(BaseException):
    def __init__(self, number: int, advice: str = "") -> None:
        super().__init__(number, advice)
        self.number, self.advice = number, advice

    def __str__(self) -> str:
        return f"stopped by {signal.Signals(self.number).name}{self.advice}"


@contextmanager
def interruptible() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []

    def stop(number: int, frame: FrameType | None) -> None:
        received.append(number)
        raise Interrupted(number)

    previous = [signal.signal(number, stop) for number in STOP_SIGNALS]
    try:
        yield
    except (Exception, SystemExit) as error:
        # The signal may land where a library turns it into an error of its own.
        if received:
            raise Interrupted(received[0]) from error
        raise
    finally:
        for number, handler in zip(STOP_SIGNALS, previous, strict=True):
            signal.signal(number, handler)
