"""Tables in and out of files."""

from jwc._files.names import match_name
from jwc._files.parquet import Dataset, open_dataset
from jwc._files.read import read_table
from jwc._files.write import write_atomically, write_csv

__all__ = ["Dataset", "match_name", "open_dataset", "read_table", "write_atomically", "write_csv"]
