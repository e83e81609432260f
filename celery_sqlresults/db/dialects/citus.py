"""PostgreSQL whose tables Citus has spread over several nodes."""

from .generic import Dialect
from .postgresql import PostgreSQL


class Citus(PostgreSQL):
    """Only the statements are its own. Connections and errors stay with the engine's dialect."""

    can_chain_writes = False  # they would commit on two nodes
    is_behind_pooler = True  # the coordinator shares out its connections to the nodes
    delete_batch = Dialect.delete_batch
