"""The files that the library itself touches: Parquet data, and the model file."""

from jwc._files.parquet import Dataset, open_dataset
from jwc._files.write import write_atomically

__all__ = ["Dataset", "open_dataset", "write_atomically"]
