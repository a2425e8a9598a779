"""Tables as text: read as people save them, written so that astropy, pandas and spreadsheets open them."""

from ccns_core.tables.reader import MAX_TABLE_BYTES, TextTable, read_table
from ccns_core.tables.writer import format_ecsv, write_table

__all__ = ["MAX_TABLE_BYTES", "TextTable", "format_ecsv", "read_table", "write_table"]
