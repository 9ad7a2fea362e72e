"""Tables in and out of files."""

from jwc._files.names import match_name
from jwc._files.read import read_table
from jwc._files.write import write_atomically, write_csv

__all__ = ["match_name", "read_table", "write_atomically", "write_csv"]
