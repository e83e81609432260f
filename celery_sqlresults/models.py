"""The tables: Celery's two as ORM models, and the backend's own beside them."""

from collections.abc import Mapping, Set
from datetime import datetime, timezone
from typing import Any, ClassVar, TypeVar, cast

import sqlalchemy as sa
from celery import Celery, current_app
from celery.exceptions import ImproperlyConfigured
from celery.result import result_from_tuple
from sqlalchemy.orm import Mapped, MappedColumn, Mapper, mapped_column, registry

from .config.names import (
    GROUP_SEQUENCE,
    GROUP_TABLE,
    TASK_SEQUENCE,
    TASK_TABLE,
    Names,
    TableRef,
    derived,
)
from .config.settings import Settings
from .db.dialects.types import Blob, Identifier, Instant, Key, Label, LongText
from .db.sqlalchemy_internals import copy_column
from .encoding.codec import Codec
from .encoding.metas import Decoder, Row, provenance, task_meta

M = TypeVar("M", bound="Model")

# What light_0003 and light_0004 add. The backend works without them, and so that users' queries
# do too, they are in the models' tables but are not mapped.
OPTIONAL_COLUMNS = frozenset(
    (
        "expires_after",
        "exc_type",
        "date_described",
        "kwargs_digest",
        "args_masked",
        "kwargs_masked",
        "message",
        "message_checksum",
    )
)
# In the members table, the `awaited_by` of one row for each failed chord: see chords/failed.py.
FAILED_CHORD = "(failed chord)"

_variants: dict[object, Any] = {}


def utcnow() -> datetime:
    """The time in UTC. It has no zone, so that no driver or server converts it."""
    return datetime.now(timezone.utc).replace(tzinfo=None)


def _index(name: str, columns: tuple[str, ...]) -> sa.Index:
    """Few rows have an optional column, and the others stay out of its index where they can."""
    where = sa.text(f"{columns[0]} IS NOT NULL") if columns[0] in OPTIONAL_COLUMNS else None
    return sa.Index(name, *columns, postgresql_where=where, sqlite_where=where)


class Model:
    """Maps each subclass to a table of its own, so that no class is ever changed in place."""

    __tablename__: ClassVar[str]
    __table__: ClassVar[sa.Table]
    __mapper__: ClassVar[Mapper["Model"]]
    _schema: ClassVar[str | None] = None
    _sequence: ClassVar[str]
    _indexes: ClassVar[dict[str, tuple[str, ...]]]
    # Celery's own backend rewrites a row and leaves these three as they were. The last two
    # tell whether that has happened.
    _columns: ClassVar[dict[str, sa.Column[Any]]] = {
        "content_type": sa.Column("content_type", Identifier(155)),
        "checksum": sa.Column("checksum", sa.Integer),
        "date_written": sa.Column("date_written", Instant),
    }

    id: Mapped[int]
    result: Mapped[bytes | None]
    date_done: Mapped[datetime | None]
    content_type: Mapped[str | None]
    checksum: Mapped[int | None]
    date_written: Mapped[datetime | None]

    def __init_subclass__(cls) -> None:
        cls._columns = cls._collect_columns()
        name, schema = cls.__tablename__, cls._schema
        cls.__table__ = sa.Table(
            name,
            sa.MetaData(),
            sa.Column("id", Key, sa.Sequence(cls._sequence, schema=schema), primary_key=True),
            *(copy_column(column) for column in cls._columns.values()),
            *(
                _index(derived(name, end), columns)
                for end, columns in cls._indexes.items()
                if set(columns) <= set(cls._columns)
            ),
            schema=schema,
            sqlite_autoincrement=True,
        )
        cls.__mapper__ = registry().map_imperatively(
            cls, cls.__table__, exclude_properties=OPTIONAL_COLUMNS
        )
        cls.__mapper__.registry.configure()

    @classmethod
    def _collect_columns(cls) -> dict[str, sa.Column[Any]]:
        columns: dict[str, sa.Column[Any]] = {}
        for base in reversed(cls.__bases__):
            columns |= getattr(base, "_columns", {})
        for key, value in list(vars(cls).items()):
            column = value.column if isinstance(value, MappedColumn) else value
            if isinstance(column, sa.Column):
                if isinstance(column.type, sa.types.NullType):
                    raise TypeError(f"{cls.__name__}.{key} needs an explicit column type.")
                column.key, column.name = key, column.name or key
                columns[key] = column
                delattr(cls, key)
            elif value is None:  # as in a declarative class, None leaves a column out
                columns.pop(key, None)
        return columns

    @classmethod
    def configure(cls: type[M], schema: str | None = None, name: str | None = None) -> type[M]:
        """This model bound to the given table. The class itself stays as it is."""
        key = cls, schema, name or cls.__tablename__
        if key not in _variants:
            _variants[key] = cls._variant(__tablename__=key[2], _schema=schema)
        return cast(type[M], _variants[key])

    @classmethod
    def _for_app(
        cls: type[M], app: Celery, decode: Decoder, ref: TableRef, absent: Set[str]
    ) -> type[M]:
        return cls._variant(
            __tablename__=ref.name,
            _schema=ref.schema,
            _decode=staticmethod(decode),
            _app=app,
            **dict.fromkeys(absent),
        )

    @classmethod
    def _variant(cls: type[M], **attributes: object) -> type[M]:
        return type(cls.__name__, (cls,), {"__module__": cls.__module__, **attributes})

    @classmethod
    def _from_row(cls: type[M], row: Mapping[str, object]) -> M:
        instance = cast(M, cls.__mapper__.class_manager.new_instance())
        instance.__dict__.update(row)
        return instance

    def _as_row(self) -> Row:
        keys = (*self._columns, "damaged", "omitted")
        return cast(Row, {key: getattr(self, key, None) for key in keys})

    @staticmethod
    def _decode(payload: bytes, content_type: str | None) -> Any:
        """A backend's own `task_cls` and `taskset_cls` decode with that backend instead."""
        settings = Settings.read(current_app.conf)
        return Codec(current_app, settings.serializer, settings.accept).loads(payload, content_type)


class Task(Model):
    """A task's state and result."""

    __tablename__ = TASK_TABLE
    _sequence = TASK_SEQUENCE
    _indexes: ClassVar = {
        "date_done_idx": ("date_done",),
        "status_idx": ("status", "date_done"),
        "expires_idx": ("expires_after", "date_done"),
    }

    task_id: Mapped[str] = mapped_column(Identifier(155), unique=True)
    status: Mapped[str | None] = mapped_column(Identifier(50))
    result: Mapped[bytes | None] = mapped_column(Blob)
    # The time of the last write, so that unfinished rows expire by the same index.
    date_done: Mapped[datetime | None] = mapped_column(sa.DateTime)
    traceback: Mapped[str | None] = mapped_column(LongText)
    children: Mapped[bytes | None] = mapped_column(Blob)
    # The task's own result_expires, in seconds. 0 keeps the row.
    expires_after = sa.Column(sa.BigInteger)
    # This and kwargs_digest speed up searches. Other writers leave them stale, so they count
    # only while date_described is the time of the last write.
    exc_type: ClassVar[sa.Column[str]] = sa.Column(Identifier(155))
    date_described = sa.Column(Instant)

    def __init__(self, task_id: str) -> None:
        self.task_id = task_id

    def __repr__(self) -> str:
        return f"<Task {self.task_id} state: {self.status}>"

    def to_dict(self) -> dict[str, Any]:
        """The row, decoded.

        A result that cannot be read does not raise, which would spoil a bulk read. The error
        takes its place, and the key "unreadable" is True.
        """
        return dict(task_meta(self._as_row(), self._decode, isinstance(self, TaskExtended)))


class TaskExtended(Task):
    """A task's state and result, with what `result_extended` keeps of its request."""

    name: Mapped[str | None] = mapped_column(Label)
    args: Mapped[bytes | None] = mapped_column(Blob)
    kwargs: Mapped[bytes | None] = mapped_column(Blob)
    worker: Mapped[str | None] = mapped_column(Label)
    retries: Mapped[int | None] = mapped_column(sa.Integer)
    queue: Mapped[str | None] = mapped_column(Label)
    stamps: Mapped[bytes | None] = mapped_column(Blob)
    parent_id: Mapped[str | None] = mapped_column(Label)
    group_id: Mapped[str | None] = mapped_column(Label)
    date_created: Mapped[datetime | None] = mapped_column(Instant)
    date_started: Mapped[datetime | None] = mapped_column(Instant)
    kwargs_digest: ClassVar[sa.Column[str]] = sa.Column(Identifier(255))
    # The caller's argsrepr and kwargsrepr, where they differ from the arguments.
    args_masked = sa.Column(Blob)
    kwargs_masked = sa.Column(Blob)
    # What is needed to send a failed task again. Other writers leave it stale, so it counts only
    # while the checksum is that of the row's request: see results/messages.py.
    message = sa.Column(Blob)
    message_checksum = sa.Column(sa.Integer)


class TaskSet(Model):
    """A saved group."""

    __tablename__ = GROUP_TABLE
    _sequence = GROUP_SEQUENCE
    _indexes: ClassVar = {"date_done_idx": ("date_done",)}
    _app: ClassVar[Celery | None] = None

    taskset_id: Mapped[str] = mapped_column(Identifier(155), unique=True)
    result: Mapped[bytes | None] = mapped_column(Blob)
    date_done: Mapped[datetime | None] = mapped_column(sa.DateTime)

    def __init__(self, taskset_id: str, result: bytes | None) -> None:
        self.taskset_id = taskset_id
        self.result = result

    def __repr__(self) -> str:
        return f"<TaskSet: {self.taskset_id}>"

    def to_dict(self) -> dict[str, Any]:
        content_type, written = provenance(self._as_row())
        value = None if self.result is None else self._decode(self.result, content_type)
        if _is_result_tuple(value):
            value = result_from_tuple(value, self._app)
        return {"taskset_id": self.taskset_id, "result": value, "date_done": written}


def _is_result_tuple(value: object) -> bool:
    """Up to Celery 5.6 any value could be saved as a group, and came back as it was."""
    pair = list, tuple
    return (
        isinstance(value, pair)
        and len(value) == 2
        and isinstance(value[0], pair)
        and len(value[0]) == 2
        and isinstance(value[1] or (), pair)
    )


def chosen_models(task: type, group: type, extended: bool) -> tuple[type[Task], type[TaskSet]]:
    """The models for a backend class, with the extended columns if they are wanted."""
    if not (issubclass(task, Task) and issubclass(group, TaskSet)):
        raise ImproperlyConfigured(
            "task_cls and taskset_cls must derive from celery_sqlresults' Task and TaskSet."
        )
    if extended and not issubclass(task, TaskExtended):
        if task not in _variants:
            _variants[task] = (
                TaskExtended if task is Task else type(task.__name__, (task, TaskExtended), {})
            )
        task = _variants[task]
    return task, group


class OwnTables:
    """The tables that Celery's own backend does not have."""

    def __init__(self, names: Names) -> None:
        metadata = sa.MetaData(schema=names.schema)
        self.chords = sa.Table(
            names.chords,
            metadata,
            sa.Column("chord_id", Identifier(155), primary_key=True),
            sa.Column("header", Blob, nullable=False),
            sa.Column("body", Blob, nullable=False),
            sa.Column("body_task", Label),
            sa.Column("content_type", Identifier(155), nullable=False),
            sa.Column("claim", Identifier(32)),
            sa.Column("date_created", Instant, nullable=False),
            # When the sweep should next check it, which for a claimed chord ends the lease.
            sa.Column("date_due", Instant, nullable=False),
        )
        self.members = sa.Table(
            names.members,
            metadata,
            sa.Column("chord_id", Identifier(155), primary_key=True),
            sa.Column("task_id", Identifier(155), primary_key=True),
            # The chord's id until the member returns. Its index answers "is anyone left?" in
            # one probe, and no planner can mistake it for the primary key.
            sa.Column("awaited_by", Identifier(155)),
            # The order of members that joined after the header was stored.
            sa.Column("added", sa.BigInteger),
            sa.Column("status", Identifier(50)),
            sa.Column("result", Blob),
            sa.Column("content_type", Identifier(155)),
            sa.Column("date_done", Instant),
            # For a member that is a failed chord's body: the errbacks that have been called.
            sa.Column("errbacks", LongText),
            sa.Index(derived(names.task_table, "members_idx"), "awaited_by"),
        )
        self.adoption = sa.Table(
            names.adoption,
            metadata,
            sa.Column("kind", Identifier(10), primary_key=True),
            sa.Column("date_adopted", Instant, nullable=False),
            sa.Column("last_id", sa.BigInteger, nullable=False),
            sa.Column("uses_sequence", sa.Boolean, nullable=False),
        )

    def delete_chord(self, connection: sa.Connection, chord_id: str) -> bool:
        """In a transaction, or the members could outlive it."""
        deleted = connection.execute(sa.delete(self.chords).filter_by(chord_id=chord_id))
        emptied = connection.execute(sa.delete(self.members).filter_by(chord_id=chord_id))
        return bool(deleted.rowcount or emptied.rowcount)
