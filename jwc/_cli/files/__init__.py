"""The tables that the command line reads and writes."""

from jwc._cli.files.habits import Habits
from jwc._cli.files.names import match_name
from jwc._cli.files.read import read_table
from jwc._cli.files.uses import Reading, Use
from jwc._cli.files.write import write_csv

__all__ = ["Habits", "Reading", "Use", "match_name", "read_table", "write_csv"]
