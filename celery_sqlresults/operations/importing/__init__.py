"""Copying the history of another backend: a source yields entries, and the importer writes them."""

from .importer import DJANGO, Importer, ImportReport, import_results, open_source

__all__ = ["DJANGO", "ImportReport", "Importer", "import_results", "open_source"]
