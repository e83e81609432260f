"""The measurements in Prometheus's text format."""

from collections.abc import Iterator, Mapping

from flask import Response
from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ..operations.metrics import RECENT_SECONDS, Measurements, RunsByTaskAndState
from ..operations.monitor import Monitor

_CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


def exposition(monitor: Monitor) -> Response:
    registry = CollectorRegistry()
    registry.register(_Gauges(monitor.measurements()))
    return Response(generate_latest(registry), content_type=_CONTENT_TYPE)


class _Gauges(Collector):
    """One scrape's metrics. Rows are replaced and deleted, so none can be a counter."""

    def __init__(self, measured: Measurements | None) -> None:
        self._measured = measured

    def collect(self) -> Iterator[Metric]:
        found = self._measured
        yield _gauge("up", "Whether the result tables can be read.", found is not None)
        if found is None:
            return
        is_complete = found.recent is not None
        yield _gauge("recent_complete", "Whether the recent outcomes are given.", is_complete)
        if found.recent is not None:
            yield from _recent(found.recent)
        if found.unfinished is not None:
            counts = {labels: runs.tasks for labels, runs in found.unfinished.items()}
            yield _by_task("unfinished_tasks", "Tasks that are retrying or running.", counts)
        if chords := found.chords:
            yield _gauge("open_chords", "Chords that have not ended.", chords.open)
            yield _gauge(
                "oldest_chord_age_seconds", "0 if none is open.", chords.oldest_age_seconds
            )
        if expired := found.expired:
            yield _gauge("expired_rows", "Rows that wait for cleanup.", expired.rows)
            yield _gauge("expired_rows_capped", "1 if there may be more.", expired.capped)
            yield _gauge("overdue_rows", "Rows that expired over a day ago.", expired.overdue)
        if found.table_bytes:
            yield _by_table("table_bytes", "A table's size, with its indexes.", found.table_bytes)
        if found.ids_left:
            meaning = "The share of a table's ids that is unused."
            yield _by_table("ids_left_ratio", meaning, found.ids_left)


def _recent(recent: RunsByTaskAndState) -> Iterator[Metric]:
    counts = {labels: runs.tasks for labels, runs in recent.items()}
    means = {labels: runs.mean_seconds for labels, runs in recent.items() if runs.timed}
    longest = {labels: runs.longest_seconds for labels, runs in recent.items() if runs.timed}
    yield _gauge("recent_window_seconds", "How far back is recent.", RECENT_SECONDS)
    yield _by_task("recent_tasks", "Tasks whose stored outcome is recent.", counts)
    yield _by_task("recent_run_mean_seconds", "Their mean run time.", means)
    yield _by_task("recent_run_max_seconds", "Their longest run time.", longest)


def _gauge(name: str, meaning: str, value: float) -> Metric:
    return _labelled(name, meaning, [], {(): value})


def _by_task(name: str, meaning: str, values: Mapping[tuple[str, ...], float]) -> Metric:
    return _labelled(name, meaning, ["task", "state"], values)


def _by_table(name: str, meaning: str, values: Mapping[str, float]) -> Metric:
    return _labelled(name, meaning, ["table"], {(table,): values[table] for table in values})


def _labelled(
    name: str, meaning: str, labels: list[str], values: Mapping[tuple[str, ...], float]
) -> Metric:
    family = GaugeMetricFamily(f"celery_sqlresults_{name}", meaning, labels=labels)
    for key, value in sorted(values.items()):
        family.add_metric(key, value)
    return family
