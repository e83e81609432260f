"""What belongs to one process: its shared objects, its threads, its clock and a caller's role."""

from .background import BackgroundLoop
from .clock import Deadline, now
from .forks import this_process
from .job_queue import JobQueue
from .roles import Role, role

__all__ = ["BackgroundLoop", "Deadline", "JobQueue", "Role", "now", "role", "this_process"]
