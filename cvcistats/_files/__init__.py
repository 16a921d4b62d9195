"""Reading data files into data frames."""

from cvcistats._files.arrow import describe_parquet, read_parquet_piece
from cvcistats._files.read import read_table

__all__ = ["describe_parquet", "read_parquet_piece", "read_table"]
