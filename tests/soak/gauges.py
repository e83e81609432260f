"""Connections, memory and threads, as the operating system and the server count them."""

import contextlib
import threading

import psutil
import sqlalchemy as sa

POOL = 5
# PostgreSQL does not say who listens, but a listener holds a shared advisory lock.
_LISTENERS = "SELECT pid FROM pg_locks WHERE locktype = 'advisory' AND mode = 'ShareLock'"
_POSTGRES = (
    f"SELECT count(*), count(*) FILTER (WHERE pid IN ({_LISTENERS})) FROM pg_stat_activity"
    " WHERE application_name = 'celery-sqlresults'"
)
_MARIADB = "SELECT count(*), NULL FROM information_schema.processlist WHERE user = 'celery'"


@contextlib.contextmanager
def sampling(stage):
    done = threading.Event()
    period = min(max(stage.options.tasks / 10_000, 0.5), 5)  # a sample takes 70 ms of CPU

    def loop():
        while not done.wait(period):
            _sample(stage)
        _sample(stage)  # however quick the run, its end is measured

    thread = threading.Thread(target=loop, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def _sample(stage):
    ports = {server.port for server in (stage.database, stage.bouncer) if server}
    ports.add(sa.make_url(stage.relay.url).port)
    progress, total_budget = stage.ledger.executions(), 0
    all_sockets = psutil.net_connections("tcp4")  # once, since each reading takes the whole table
    for role, process in _processes(stage):
        # Only the clients wait, so only they may listen.
        budget = POOL + bool(stage.bouncer and role in stage.clients)
        total_budget += budget
        with contextlib.suppress(psutil.NoSuchProcess, psutil.AccessDenied):  # it was killed
            sockets = [each for each in all_sockets if each.pid == process.pid]
            if memory := process.memory_info().rss / 2**20:
                stage.ledger.note(
                    "gauge",
                    role=role,
                    progress=progress,
                    connections=len({s.laddr for s in sockets if s.raddr and s.raddr[1] in ports}),
                    budget=budget,
                    memory=memory,
                    threads=process.num_threads(),
                )
    try:
        [(connections, listening)] = stage.database.sql(_POSTGRES if stage.bouncer else _MARIADB)
    except Exception:  # each driver has errors of its own; the checker insists on some samples
        return
    stage.ledger.note("census", connections=connections, listening=listening, budget=total_budget)


def _processes(stage):
    for name, started in (stage.workers | stage.leaving | stage.clients).items():
        with contextlib.suppress(psutil.NoSuchProcess):
            process = psutil.Process(started.pid)
            yield name, process
            yield from ((f"{name} child", child) for child in process.children())
