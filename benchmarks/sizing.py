"""Bytes a row, indexes included, and writes a second, from results stored through the backend."""

import multiprocessing
import time

from celery.app.task import Context

from .common import app_for, new_id, print_row, scratch, settle

WRITERS, EACH = 8, 4000


def write(url, extended):
    backend = app_for(url, result_extended=extended).backend
    request = Context(task="shop.tasks.send_receipt", args=[123456], kwargs={}, retries=0)
    request.update(hostname="celery@worker-1", delivery_info={"routing_key": "celery"})
    for _ in range(EACH):
        backend.mark_as_done(new_id(), {"answer": 42}, request)


def main():
    for kind in ("postgresql", "mariadb"):
        for extended in (False, True):
            with scratch(kind) as database:
                url = f"sqlresults+{database.url}"
                services = app_for(url).backend.services
                with multiprocessing.get_context("fork").Pool(WRITERS) as pool:
                    started = time.monotonic()
                    pool.starmap(write, [(url, extended)] * WRITERS)
                    rate = WRITERS * EACH / (time.monotonic() - started)
                settle(database)
                with database.engine.connect() as connection:
                    size = services.database.dialect.admin.table_bytes(
                        connection, services.store.tasks.table
                    )
            bytes_a_row = f"{size / WRITERS / EACH:.0f} bytes a row"
            print_row(kind, f"result_extended={extended}", bytes_a_row, f"{rate:,.0f} a second")


if __name__ == "__main__":
    main()
