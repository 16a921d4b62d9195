"""Parquet and Feather.

A Parquet table is described once and then read in pieces, whether it is loaded whole or left to
Dask, so that its size cannot change what it holds.
"""

import itertools
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pandas as pd

from cvcistats._core.errors import listing
from cvcistats._files.arrow_types import data_fields, pandas_dtype, to_frame
from cvcistats._files.flags import blank_of, filled, may_be_flag
from cvcistats._files.source import Source

_PIECE_CELLS = 10_000_000
_MISSING_KEY = "__HIVE_DEFAULT_PARTITION__"
_VERSIONED_TABLES = {
    "_delta_log": "a Delta",
    ".hoodie": "a Hudi",
    "metadata/*.metadata.json": "an Iceberg",
}


@dataclass(frozen=True)
class ParquetPiece:
    """Some row groups of one file, with all that another process needs to read them."""

    source: Source
    file: str
    row_groups: tuple[int, ...]
    n_rows: int
    keys: Mapping[str, Any]  # from folders such as treat=1
    schema: Any  # the whole table's, as are the dtypes
    dtypes: Mapping[str, Any]
    blanks: Mapping[str, Any]  # what stands for no in each flag that has gaps

    def empty_frame(self) -> pd.DataFrame:
        """Return a frame without rows that has the columns and dtypes of every piece."""
        return read_parquet_piece(replace(self, row_groups=(), n_rows=0))


def read_feather(source: Source) -> pd.DataFrame:
    feather = source.require("pyarrow.feather")
    with source.path.open("rb") as file:
        table = feather.read_table(file)
    table.validate(full=True)
    fields = data_fields(table.schema, source)
    dtypes = {f.name: pandas_dtype(f.type, [table[f.name]], source) for f in fields}
    return to_frame(table.select(list(dtypes)), dtypes, source)


def read_parquet(source: Source) -> pd.DataFrame:
    return pd.concat(map(read_parquet_piece, _pieces(source)[0]), ignore_index=True)


def describe_parquet(path: str | os.PathLike[str]) -> list[ParquetPiece]:
    """Return a Parquet file or folder as one or more pieces, in the order of its rows.

    This reads the footers and, a piece at a time, the columns whose dtype depends on their
    values: categories, flags, and whole numbers or truth values that may have gaps.
    """
    pieces, gapless = _pieces(Source(Path(path).expanduser()))

    def parts(name: str) -> Iterator["pd.Series[Any]"]:
        return (read_parquet_piece(piece, [name])[name] for piece in pieces)

    blanks, empty = {}, pieces[0].empty_frame()
    for name in empty.columns.difference(list(gapless)):
        blank = blank_of(name, parts(name)) if may_be_flag(name, empty[name].dtype) else None
        if blank is not None and any(part.hasnans for part in parts(name)):
            blanks[name] = blank
    return [replace(piece, blanks=blanks) for piece in pieces]


def _pieces(source: Source) -> tuple[list[ParquetPiece], set[str]]:
    """Return the pieces as they are stored, and the columns that are sure to have no gap."""
    with source.reading_as("Parquet"):
        arrow = source.require("pyarrow")
        keys, key_fields = _part_files(source)
        footers, schemas = {}, {}
        for file in keys:
            with source.require("pyarrow.parquet").ParquetFile(file) as opened:
                footers[file] = opened.metadata
                schemas[file] = arrow.schema(data_fields(opened.schema_arrow, source))
        stored = _unified(schemas, source)
        schema = arrow.schema([*stored, *(f for f in key_fields if f.name not in stored.names)])
        pieces = [
            ParquetPiece(source, file, groups, n_rows, keys[file], schema, {}, {})
            for file, footer in footers.items()
            for groups, n_rows in _runs_of_row_groups(footer)
        ]
        pieces = [piece for piece in pieces if piece.n_rows] or pieces[:1]
        gapless = set.intersection(*map(_gapless_columns, footers.values()))
        dtypes = {}
        for field in schema:
            is_settled = field.name in gapless and arrow.types.is_primitive(field.type)
            values = (_arrow_table(piece, [field.name])[0] for piece in pieces)
            dtypes[field.name] = pandas_dtype(field.type, () if is_settled else values, source)
    return [replace(piece, dtypes=dtypes) for piece in pieces], gapless


def read_parquet_piece(piece: ParquetPiece, columns: Sequence[str] | None = None) -> pd.DataFrame:
    """Return the piece's rows, numbered from 0, with the columns in the order asked for."""
    with piece.source.reading_as("Parquet"):
        names = list(piece.schema.names if columns is None else columns)
        if not names:
            return pd.DataFrame(index=pd.RangeIndex(piece.n_rows))
        frame = to_frame(_arrow_table(piece, names), piece.dtypes, piece.source)
        for name in piece.blanks.keys() & names:
            frame[name] = filled(frame[name], piece.blanks[name])
        return frame


def _arrow_table(piece: ParquetPiece, names: list[str]) -> Any:
    arrow = piece.source.require("pyarrow")
    with piece.source.require("pyarrow.parquet").ParquetFile(piece.file) as file:
        stored = set(file.schema_arrow.names)
        table = file.read_row_groups(piece.row_groups, [name for name in names if name in stored])
    columns = {}
    for name in names:
        kind = piece.schema.field(name).type
        if name in stored:
            columns[name] = table[name].cast(kind)
        else:
            columns[name] = arrow.repeat(arrow.scalar(piece.keys.get(name), kind), piece.n_rows)
    return arrow.table(columns)


def _part_files(source: Source) -> tuple[dict[str, dict[str, Any]], list[Any]]:
    """Return the files in order, each with its partition keys, and the fields of those keys."""
    # An absolute path, so that pyarrow cannot take a name with a colon for an address.
    path = source.path.absolute()
    if not path.is_dir():
        return {str(path): {}}, []
    _refuse_versioned_table(path, source)
    files = source.require("pyarrow.dataset").dataset(path.as_posix(), format="parquet").files
    if not files:
        raise source.error("the folder holds no Parquet files. Give the path of a data file.")
    for folder in {Path(file).parent for file in files} - {path}:
        _refuse_versioned_table(folder, source)
    # pyarrow's own reading of the keys merges 01 with 1, and fails if the files hold them too.
    keys = {file: _keys(Path(file).relative_to(path)) for file in sorted(files, key=_natural_order)}
    arrow, fields = source.require("pyarrow"), []
    for name in dict.fromkeys(name for each in keys.values() for name in each):
        numbers = _as_integers({each[name] for each in keys.values() if each.get(name) is not None})
        for each in keys.values() if numbers else ():
            each[name] = numbers.get(each.get(name, ""))
        fields.append(arrow.field(name, arrow.int32() if numbers else arrow.string()))
    return keys, fields


def _keys(file: Path) -> dict[str, Any]:
    """Return the keys in folders' names such as treat=1, as text."""
    pairs = [map(unquote, folder.split("=", 1)) for folder in file.parent.parts if "=" in folder]
    return {name: None if text == _MISSING_KEY else text for name, text in pairs}


def _as_integers(texts: set[str]) -> dict[str, int]:
    """Return the number that each key stands for, or none unless each has one of its own."""
    numbers = {text: int(text) for text in texts if re.fullmatch(r"-?[0-9]+", text)}
    return numbers if len({x for x in numbers.values() if abs(x) < 2**31}) == len(texts) else {}


def _refuse_versioned_table(folder: Path, source: Source) -> None:
    while "=" in folder.name:  # the log lies above the partitions
        folder = folder.parent
    for sign, kind in _VERSIONED_TABLES.items():
        if any(folder.glob(sign)):
            raise source.error(
                f"this is {kind} table, whose files include deleted rows. "
                "Export it as plain Parquet."
            )


def _natural_order(file: str) -> str:
    """Return a key that puts part.2 before part.10, and so keeps the rows in their order."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), file)


def _unified(schemas: Mapping[str, Any], source: Source) -> Any:
    """Return one schema for all files, where pyarrow would take the first file's for all."""
    first = next(iter(schemas))
    for file, schema in schemas.items():
        if differing := set(schema.names) ^ set(schemas[first].names):
            raise source.error(
                f"{first} and {file} differ in the columns {listing(sorted(differing))}. "
                "A folder must hold the parts of one table."
            )
    arrow = source.require("pyarrow")
    return arrow.unify_schemas(list(schemas.values()), promote_options="permissive")


def _runs_of_row_groups(footer: Any) -> Iterator[tuple[tuple[int, ...], int]]:
    """Yield consecutive row groups that make a piece of a handy size, and their number of rows."""
    start, n_rows = 0, 0
    for group in range(footer.num_row_groups):
        if n_rows * footer.num_columns >= _PIECE_CELLS:
            yield tuple(range(start, group)), n_rows
            start, n_rows = group, 0
        n_rows += footer.row_group(group).num_rows
    yield tuple(range(start, footer.num_row_groups)), n_rows


def _gapless_columns(footer: Any) -> set[str]:
    """Return the columns in which the footer vouches that nothing is missing."""
    names = {footer.schema.column(position).path for position in range(footer.num_columns)}
    for group, position in itertools.product(
        range(footer.num_row_groups), range(footer.num_columns)
    ):
        chunk = footer.row_group(group).column(position)
        counts = chunk.statistics
        if counts is None or not counts.has_null_count or counts.null_count:
            names.discard(chunk.path_in_schema)
    return names
