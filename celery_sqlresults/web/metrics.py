"""The measurements in Prometheus's text format."""

from collections.abc import Iterator, Mapping

from flask import Response
from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ..operations.metrics import Measurements
from ..operations.monitor import Monitor

_CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"


def exposition(monitor: Monitor) -> Response:
    registry = CollectorRegistry()
    registry.register(_Gauges(monitor.measurements()))
    return Response(generate_latest(registry), content_type=_CONTENT_TYPE)


class _Gauges(Collector):
    """Rows are replaced and deleted, so nothing here can be a counter."""

    def __init__(self, measured: Measurements | None) -> None:
        self._measured = measured

    def collect(self) -> Iterator[Metric]:
        found = self._measured
        yield _gauge("up", "Whether the result tables can be read.", found is not None)
        if found is None:
            return
        yield _gauge(
            "recent_complete", "Whether the recent outcomes are given.", bool(found.recent)
        )
        if found.recent:
            runs = found.recent.runs
            timed = {labels: each for labels, each in runs.items() if each.timed}
            yield _gauge("recent_window_seconds", "How far back is recent.", found.recent.seconds)
            yield _by_task(
                "recent_tasks",
                "Tasks whose stored outcome is recent.",
                {labels: each.tasks for labels, each in runs.items()},
            )
            yield _by_task(
                "recent_run_mean_seconds",
                "Their mean run time.",
                {labels: each.mean for labels, each in timed.items()},
            )
            yield _by_task(
                "recent_run_max_seconds",
                "Their longest run time.",
                {labels: each.longest for labels, each in timed.items()},
            )
        if found.chords:
            yield _gauge("open_chords", "Chords that have not ended.", found.chords.open)
            yield _gauge("oldest_chord_age_seconds", "0 if none is open.", found.chords.oldest_age)
        if found.expired:
            yield _gauge("expired_rows", "Rows that wait for cleanup.", found.expired.rows)
            yield _gauge("expired_rows_capped", "1 if there may be more.", found.expired.capped)
        for name, meaning, by_table in (
            ("table_bytes", "A table's size, with its indexes.", found.table_bytes),
            ("ids_left_ratio", "The share of a table's ids that is unused.", found.ids_left),
        ):
            if by_table:
                yield _labelled(name, meaning, ["table"], {(t,): n for t, n in by_table.items()})


def _gauge(name: str, meaning: str, value: float) -> Metric:
    return _labelled(name, meaning, [], {(): value})


def _by_task(name: str, meaning: str, values: Mapping[tuple[str, ...], float]) -> Metric:
    return _labelled(name, meaning, ["task", "state"], values)


def _labelled(
    name: str, meaning: str, labels: list[str], values: Mapping[tuple[str, ...], float]
) -> Metric:
    family = GaugeMetricFamily(f"celery_sqlresults_{name}", meaning, labels=labels)
    for key, value in sorted(values.items()):
        family.add_metric(key, value)
    return family
