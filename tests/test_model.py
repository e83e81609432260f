"""The backend against a plain model of it, over random sequences of operations."""

import itertools

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule
from hypothesis.stateful import run_state_machine_as_test as run_machine

from celery_sqlresults import migrate
from tests.support.members import Members

from .fixtures.load import load
from .results.test_expiry import age

IDS = ["a", "A", "a ", "b", "\U0001f600"]
ids = st.sampled_from(IDS)
values = st.recursive(
    st.none() | st.integers(-(2**70), 2**70) | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3),
    max_leaves=4,
)


class Machine(RuleBasedStateMachine):
    def __init__(self, app, database):
        super().__init__()
        self.app, self.backend, self.database = app, app.backend, database
        for table in ("taskmeta", "tasksetmeta", "taskmeta_chords", "taskmeta_members"):
            database.sql(f"DELETE FROM celery_{table}")
        self.tasks, self.groups, self.old_tasks, self.old_groups = {}, {}, set(), set()
        self.chord = None

    def stored(self, task_id, state, value):
        if self.tasks.get(task_id, ("",))[0] != "SUCCESS":
            self.tasks[task_id] = state, value
            self.old_tasks.discard(task_id)

    @rule(task_id=ids, state=st.sampled_from(["STARTED", "success", "SUCCESS"]), value=values)
    def store(self, task_id, state, value):
        self.backend.store_result(task_id, value, state)
        self.stored(task_id, state, value)

    @rule(task_id=ids, message=st.text(max_size=5))
    def fail(self, task_id, message):
        self.backend.mark_as_failure(task_id, KeyError(message))
        self.stored(task_id, "FAILURE", KeyError(message))

    @rule(task_id=ids)
    def forget(self, task_id):
        self.backend.forget(task_id)
        self.tasks.pop(task_id, None)

    @rule(group_id=ids, members=st.none() | st.lists(ids, max_size=3))
    def save_or_delete_group(self, group_id, members):
        self.old_groups.discard(group_id)
        self.groups[group_id] = members
        if members is None:
            self.backend.delete_group(group_id)
        else:
            self.app.GroupResult(group_id, list(map(self.app.AsyncResult, members))).save()

    @rule()
    def let_days_pass(self):
        age(self.database, 48)
        age(self.database, 48, table="celery_tasksetmeta")
        self.old_tasks, self.old_groups = set(self.tasks), set(self.groups)

    @rule()
    def clean_up(self):
        assert self.backend.cleanup()["tasks"] == len(self.old_tasks & set(self.tasks))
        for rows, old in ((self.tasks, self.old_tasks), (self.groups, self.old_groups)):
            while old:
                rows.pop(old.pop(), None)

    @rule(size=st.integers(1, 3))
    def open_chord(self, size):
        self.chord, self.returned, self.bodies = Members(self.app, size), {}, []

    @precondition(lambda self: self.chord)
    @rule(index=st.integers(0, 2), value=values)
    def deliver_member(self, index, value):
        index %= len(self.chord.ids)
        self.chord.succeed(index, value)
        self.stored(self.chord.ids[index], "SUCCESS", value)
        self.returned.setdefault(index, value)
        if len(self.returned) == len(self.chord.ids) and not self.bodies:
            # What stands in a member's row, or else what it first returned.
            rows = [self.tasks.get(task_id) for task_id in self.chord.ids]
            self.bodies.append([row[1] if row else self.returned[n] for n, row in enumerate(rows)])
        assert self.chord.sent == self.bodies

    @invariant()
    def reads_agree(self):
        metas = self.backend.get_task_metas(itertools.chain(IDS, self.tasks))
        for task_id, meta in metas.items():
            expected = self.tasks.get(task_id, ("PENDING", None))
            assert repr((meta["status"], meta["result"])) == repr(expected)
        for group_id in IDS:
            group = self.backend.restore_group(group_id)
            members = None if group is None else [each.id for each in group]
            assert members == self.groups.get(group_id)


def test_backend_behaves_like_the_model(make_app, database, kind):
    app = make_app(database_cleanup_batch_size=2)
    if kind == "mariadb":  # where a migrated table differs most from a new one
        load(database)
        migrate(app)
        app.backend.services.chords.rollout.end()  # or its chords would be polled
    quick = settings(
        max_examples=12, stateful_step_count=25, derandomize=True, database=None, deadline=None
    )
    run_machine(lambda: Machine(app, database), settings=quick)
