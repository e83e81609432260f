"""Running the commands in this process."""

import json
from unittest import mock

from celery.bin.celery import celery as celery_command
from click.testing import CliRunner

from celery_sqlresults.cli import output


def run(app, line, status=0, **environment):
    app.config_from_object({})  # Celery's loader would otherwise look for a celeryconfig module
    arguments = line.split() if isinstance(line, str) else line
    # On a slow machine the runner would mix a progress line into the answer.
    with mock.patch.object(output, "_LOG_UPDATE_SECONDS", 3600):
        result = CliRunner().invoke(
            celery_command,
            ["-A", app, "sqlresults", *arguments],
            env={"COLUMNS": None, **environment},
        )
    if not isinstance(result.exception, SystemExit | None):
        raise result.exception
    assert result.exit_code == status, result.output
    return result.output


def objects(app, line, status=0):
    return [json.loads(each) for each in run(app, f"{line} --json", status).splitlines()]


def findings(app, status=0):
    return {each["check"]: each for each in objects(app, "check", status)}


def listed(app, line):
    return [each["task_id"] for each in objects(app, f"list {line}")]
