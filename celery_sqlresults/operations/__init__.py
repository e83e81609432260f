"""What the commands, the web page and Python callers do with the stored history.

These take an app's `Services`, from `services_for`. The forms in public.py take the app itself.
"""

from ..results.filters import FilterError, Filters
from .access import knows_settings, readable, search_of, services_for, writable
from .budget import POOLS, connection_budget
from .cleanup import expiry, lifetimes_for, overdue
from .groups import GroupOrChord, OpenChord, find_chord, find_group, open_chords, whole_id
from .health import ERROR, OK, WARNING, Finding, findings, ids_used
from .migration import alembic_filter, migrate, migration_sql
from .reports import Failures, describe_id, failures, statistics
from .retrying import Retry, RetryReport
from .tasks import Page, StoredTask, child_ids, find_task, forget, is_uuid, page, stream, why_empty
from .values import brief, cut, plain

__all__ = [
    "ERROR",
    "OK",
    "POOLS",
    "WARNING",
    "Failures",
    "FilterError",
    "Filters",
    "Finding",
    "GroupOrChord",
    "OpenChord",
    "Page",
    "Retry",
    "RetryReport",
    "StoredTask",
    "alembic_filter",
    "brief",
    "child_ids",
    "connection_budget",
    "cut",
    "describe_id",
    "expiry",
    "failures",
    "find_chord",
    "find_group",
    "find_task",
    "findings",
    "forget",
    "ids_used",
    "is_uuid",
    "knows_settings",
    "lifetimes_for",
    "migrate",
    "migration_sql",
    "open_chords",
    "overdue",
    "page",
    "plain",
    "readable",
    "search_of",
    "services_for",
    "statistics",
    "stream",
    "whole_id",
    "why_empty",
    "writable",
]
