"""The names of everything that the backend keeps in a database. They are stored data."""

import zlib
from dataclasses import dataclass

TASK_TABLE = "celery_taskmeta"
GROUP_TABLE = "celery_tasksetmeta"
# Celery uses these whatever the tables are called, and a shared table needs a shared sequence.
TASK_SEQUENCE = "task_id_sequence"
GROUP_SEQUENCE = "taskset_id_sequence"

# PostgreSQL's 63 bytes, less the "_pkc" that Alembic appends.
_MAX_NAME_BYTES = 59


def _digest(text: str) -> str:
    return f"{zlib.crc32(text.encode()):08x}"


def derived(base: str, suffix: str) -> str:
    """`base_suffix`, shortened where it must be without making two names one."""
    if len(f"{base}_{suffix}".encode()) > _MAX_NAME_BYTES:
        kept = base.encode()[: _MAX_NAME_BYTES - len(suffix) - 10].decode(errors="ignore")
        base = f"{kept}_{_digest(base)}"
    return f"{base}_{suffix}"


@dataclass(frozen=True)
class TableRef:
    """One of Celery's two tables."""

    kind: str
    schema: str | None
    name: str
    key: str
    sequence: str

    def __str__(self) -> str:
        return f"{self.schema}.{self.name}" if self.schema else self.name


@dataclass(frozen=True)
class Names:
    """The configured names of the two result tables, and those that follow from them."""

    task_table: str = TASK_TABLE
    group_table: str = GROUP_TABLE
    schema: str | None = None  # of the task table, and of the backend's own tables
    group_schema: str | None = None

    @property
    def task(self) -> TableRef:
        return TableRef("task", self.schema, self.task_table, "task_id", TASK_SEQUENCE)

    @property
    def group(self) -> TableRef:
        return TableRef("group", self.group_schema, self.group_table, "taskset_id", GROUP_SEQUENCE)

    @property
    def refs(self) -> tuple[TableRef, TableRef]:
        return self.task, self.group

    @property
    def chords(self) -> str:
        return derived(self.task_table, "chords")

    @property
    def members(self) -> str:
        return derived(self.task_table, "members")

    @property
    def version(self) -> str:
        return self._of_both("version")

    @property
    def adoption(self) -> str:
        return self._of_both("adoption")

    def _of_both(self, suffix: str) -> str:
        # Two apps may share a task table and not a group table; each pair migrates on its own.
        if (self.group_table, self.group_schema) != (GROUP_TABLE, self.schema):
            suffix = f"{_digest(str(self.group))}_{suffix}"
        return derived(self.task_table, suffix)

    def tables(self) -> set[tuple[str | None, str]]:
        own = (self.task_table, self.chords, self.members, self.version, self.adoption)
        return {(self.schema, name) for name in own} | {(self.group_schema, self.group_table)}
