"""Naming a process so that another can tell whether it still runs."""

import os
import socket
from collections.abc import Sequence
from typing import Any

import psutil

# Start times are derived from the boot time, which moves as the clock is set.
START_SLACK_SECONDS = 2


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
