"""Alembic's entry point. The migrator supplies the connection and the names."""

from alembic import context
from alembic.runtime.migration import MigrationContext
from sqlalchemy.schema import CreateSchema

from celery_sqlresults.errors import SchemaError
from celery_sqlresults.schema.catalog import Catalog


def create_schemas(catalog: Catalog, migration: MigrationContext) -> None:
    """Before any revision, because Alembic's version table needs its schema."""
    for schema in sorted({ref.schema for ref in catalog.names.refs if ref.schema}):
        if catalog.has_schema(schema):
            continue
        if catalog.database in ("sqlite", "oracle"):
            raise SchemaError(
                f"database_table_schemas names the schema {schema!r}, which does not exist and "
                f"cannot be created on {catalog.database}."
            )
        migration.execute(CreateSchema(schema))


catalog = Catalog.current()
options = context.config.attributes["options"]
context.configure(catalog.optional_connection, dialect_name=catalog.dialect.name, **options)
create_schemas(catalog, context.get_context())
context.run_migrations()
