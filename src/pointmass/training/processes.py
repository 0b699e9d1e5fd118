"""Naming a process so that another can tell whether it still runs, and why it ends."""

import os
import socket
import threading
import time
import traceback
from collections.abc import Sequence
from functools import cache
from typing import Any

import psutil

# Start times are derived from the boot time, which moves as the clock is set.
START_SLACK_SECONDS = 2
# Far less than the next command takes to start.
WATCH_SECONDS = 0.1


def this_process() -> list[Any]:
    """The host, the process id, and the start time that tells it from a later process with that id."""
    return [socket.gethostname(), os.getpid(), psutil.Process().create_time()]


def is_running(named: Sequence[Any]) -> bool | None:
    """None for a process of another host."""
    host, process_id, started = named
    if host != socket.gethostname():
        return None
    try:
        process = psutil.Process(process_id)
        return abs(process.create_time() - started) < START_SLACK_SECONDS and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@cache
def _watch(process_id: int) -> None:
    def wait() -> None:
        while os.getppid() == process_id:
            time.sleep(WATCH_SECONDS)
        psutil.Process().kill()

    threading.Thread(target=wait, daemon=True).start()


def end_with(named: Sequence[Any]) -> None:
    """If that process started this one, this one dies when it does. An orphan would go on training unseen."""
    if named[1] == os.getppid() and is_running(named):
        _watch(named[1])


def is_requeue(error: BaseException) -> bool:
    """Whether submitit is ending this process after a preemption, to run its job again."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    return isinstance(error, SystemExit) and frames[-1].f_globals.get("__name__", "").startswith("submitit.")
