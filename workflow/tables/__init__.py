"""The benchmark's tables, as tab-separated text that is safe to open in a spreadsheet."""

from workflow.tables.tsv import read, write

__all__ = ["read", "write"]
