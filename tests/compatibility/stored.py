"""What version 0.1.0 left on each database, kept for clones without git history. To remake it:

python -m tests.compatibility.stored
"""

import json
import re
import tempfile
from datetime import datetime
from pathlib import Path

import sqlalchemy as sa

from tests.support import released
from tests.support.databases import empty_database

from . import scenes

FILE = Path(__file__).parents[1] / "fixtures" / "sqlresults-0.1.0.json"
KINDS = ("sqlite", "postgresql", "mariadb")
# A pickled backend holds its URL, so the pickles are kept only for this one.
SQLITE_FILE = "released.db"


def load(database):
    """Fills an empty database, and returns the rest of the snapshot."""
    database.start_without_tables()
    snapshot = json.loads(FILE.read_text())[database.kind]
    for statement in snapshot["ddl"]:
        database.sql(statement)
    for name, rows in snapshot["rows"].items():
        table = database.table(name)
        for row in rows:  # the ids are drawn anew, which moves their sequences on
            values = {key: _value(cell) for key, cell in row.items() if key != "id"}
            if "id" in row and database.kind != "sqlite":
                sequence = "task_id_sequence" if "task_id" in row else "taskset_id_sequence"
                values["id"] = sa.Sequence(sequence).next_value()
            database.sql(table.insert().values(values).inline())
    return snapshot


def _value(cell):
    if not isinstance(cell, dict):
        return cell
    return bytes.fromhex(cell["hex"]) if "hex" in cell else datetime.fromisoformat(cell["time"])


def make(kind, folder):
    with empty_database(kind, folder) as database:
        url = f"sqlite:///{SQLITE_FILE}" if kind == "sqlite" else database.url
        conf = {"result_backend": f"sqlresults+{url}", "broker_url": "memory://", **scenes.ACCEPT}
        printed = released.run(scenes.__file__, "snapshot", conf=conf, cwd=folder)
    snapshot = json.loads(re.sub(r'(File \\")/[^"]*/', r"\1", printed))  # no paths in tracebacks
    if kind != "sqlite":
        del snapshot["pickles"]
    return snapshot


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        lines = [f'"{kind}": {json.dumps(make(kind, Path(scratch)))}' for kind in KINDS]
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
