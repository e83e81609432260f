"""A few numbers that a worker's main process shares with the children that it forks."""

import ctypes
import mmap


class WorkerState(ctypes.Structure):
    """Times are by `clock.now`, and 0 means never."""

    shutdown_began: float
    # When a process last failed to reach the database, or left an outcome with the broker.
    last_outage: float
    # The id that the database holds, and a digest of the URL at which it was read.
    database_id: int
    database_url: int

    _fields_ = (
        ("shutdown_began", ctypes.c_double),
        ("last_outage", ctypes.c_double),
        ("database_id", ctypes.c_int64),
        ("database_url", ctypes.c_int64),
    )


def _allocate() -> WorkerState:
    return WorkerState.from_buffer(mmap.mmap(-1, ctypes.sizeof(WorkerState)))


shared = _allocate()


def renew() -> None:
    """Before a worker's pool forks, since this process may itself be one of several forks."""
    global shared
    shared = _allocate()
