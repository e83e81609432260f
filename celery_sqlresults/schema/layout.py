"""What the statements need to know of the tables."""

from dataclasses import dataclass, field

from .revisions import HEAVY, WIDTHS


@dataclass(frozen=True, eq=False)
class Layout:
    # The last revision recorded on each branch.
    light: str = ""
    heavy: str = ""
    # The kinds of table, "task" and "group", whose ids come from Celery's sequence.
    sequenced: frozenset[str] = frozenset()
    # Columns that a table lacks, by its kind. Statements leave them out.
    absent: dict[str, frozenset[str]] = field(default_factory=dict)
    distributed: bool = False  # over a Citus cluster
    # Tables and sequences that should be there and are not.
    missing: tuple[str, ...] = ()
    # Whether a process may run on the tables as they are: only later revisions' columns are absent.
    usable: bool = True
    can_distribute: bool = False  # whether the server has Citus

    @property
    def heavy_pending(self) -> bool:
        """Whether the tables have yet to be widened."""
        return self.heavy < WIDTHS

    @property
    def is_final(self) -> bool:
        """Whether `migrate` has nothing left to change."""
        is_migrated = self.heavy >= HEAVY[-1] and not self.absent
        return is_migrated and self.distributed == self.can_distribute

    def lacks(self, kind: str) -> frozenset[str]:
        return self.absent.get(kind, frozenset())

    def matches(self, other: "Layout | None") -> bool:
        return other is not None and vars(self) == vars(other)
