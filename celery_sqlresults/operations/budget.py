"""How many connections a fleet needs."""

from collections.abc import Mapping
from typing import Any, TypedDict

from sqlalchemy.pool import QueuePool

from ..db.engines import POOL_DEFAULTS
from ..services import Services
from .access import exists

POOLS = ("prefork", "threads", "gevent", "eventlet", "solo")


class Budget(TypedDict, total=False):
    """The connections that a fleet needs, beside those that the server has."""

    processes: int
    usual: int
    worst: int | None
    usual_during_deploy: int
    worst_during_deploy: int | None
    limit: int | None
    in_use: int | None
    verdict: str


def connection_budget(
    services: Services, hosts: int, concurrency: int | None, pool: str | None, clients: int
) -> Budget:
    conf, database = services.app.conf, services.database
    pool = pool or (conf.worker_pool if conf.worker_pool in POOLS else "prefork")
    if not (concurrency := concurrency or conf.worker_concurrency or (pool == "solo")):
        raise ValueError("Give --concurrency, since worker_concurrency is not set.")
    options, dialect = services.settings.engine_options, database.dialect
    needs = estimate(hosts, int(concurrency), pool, clients, options, dialect.can_notify)
    use = exists(services) and services.retrier.run(
        lambda: database.run(dialect.admin.connection_use)
    )
    needs["limit"], needs["in_use"] = use or (None, None)
    needs["verdict"] = _verdict(needs)
    return needs


def estimate(
    hosts: int,
    concurrency: int,
    pool: str,
    clients: int,
    engine_options: Mapping[str, Any],
    listens: bool,
) -> Budget:
    """The worst case is None if the engine options put no cap on a process."""
    options = POOL_DEFAULTS | dict(engine_options)
    size, overflow = options["pool_size"], options["max_overflow"]
    capped = issubclass(options.get("poolclass", QueuePool), QueuePool) and size and overflow >= 0
    if pool == "prefork":
        processes, usual = concurrency + 1, concurrency
    elif pool == "solo":
        processes, usual = 1, 1
    else:
        processes, usual = 1, min(concurrency, size) if capped else concurrency
    processes = hosts * processes + clients
    usual = hosts * usual + clients * (1 + listens)
    worst = processes * (size + overflow + listens) if capped else None
    return {
        "processes": processes,
        "usual": usual,
        "worst": worst,
        "usual_during_deploy": 2 * usual,
        "worst_during_deploy": worst and 2 * worst,
    }


def _verdict(needs: Budget) -> str:
    limit, worst = needs["limit"], needs["worst_during_deploy"]
    remedy = "Put PgBouncer or a proxy in front, or raise the server's limit"
    if limit is None:
        return "This database reports no limit on connections."
    if needs["usual_during_deploy"] > limit:
        when = "in normal running" if needs["usual"] > limit else "during a rolling deploy"
        return f"It does not fit {when}. {remedy}."
    if worst is None or worst > limit:
        return (
            f"Usual use fits, and the worst case does not. {remedy}, or lower pool_size and "
            "max_overflow in database_engine_options."
        )
    if worst + (needs["in_use"] or 0) > limit:
        return "It fits only if the connections now in use are this fleet's own."
    return "It fits, beside the connections now in use."
