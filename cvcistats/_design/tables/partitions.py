"""Observational data in Dask partitions. Dask schedules; only small summaries come back."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cvcistats._core.errors import CVCIError, Message, missing_extra, reason_of
from cvcistats._core.phrases import joined
from cvcistats._core.rows import Array, Rows, RowSource, Totals
from cvcistats._design.formulas.columns import Contents, is_missing, plain
from cvcistats._design.formulas.formula import Formula, Use
from cvcistats._design.formulas.transforms import learn_transforms
from cvcistats._design.tables.clusters import LongIds, cluster_keys, need_digits
from cvcistats._design.tables.frames import is_dask, kept_frame, row_labels
from cvcistats._design.tables.reader import Reader
from cvcistats._design.tables.row_maker import RowMaker
from cvcistats._design.tables.table import MemoryTable, Sample, Summary, Table, covariate_contents
from cvcistats._files import describe_parquet, read_parquet_piece

_MOST_LOADED_CELLS = 50_000_000
_SAMPLE_ROWS = 200
_FAN_IN = 4


def open_table(data: Any, source: str) -> Table:
    """Return a source's table, which is partitioned if it is a Dask frame or large Parquet."""
    if isinstance(data, str | os.PathLike):
        path = Path(os.path.expanduser(data))
        if _parquet_cells(path) > _MOST_LOADED_CELLS:
            return _parquet_in_pieces(path, source)
    if is_dask(data):
        # Assigning a column changes a Dask frame in place.
        return PartitionedTable(data.copy(), source)
    return MemoryTable(kept_frame(data, source), row_labels(data))


def _parquet_in_pieces(path: Path, source: str) -> "PartitionedTable":
    """Return the table with the files, columns and dtypes of `read_table`, unlike Dask's reader."""
    try:
        pieces = describe_parquet(path)
    except CVCIError as error:
        raise CVCIError(joined([source, reason_of(error)], ": ")) from error
    try:
        import dask.dataframe
    except ImportError as error:
        raise missing_extra('"dask[dataframe]"', "dask", "Parquet this large") from error
    with dask.config.set({"dataframe.convert-string": False}):
        data = dask.dataframe.from_map(
            read_parquet_piece, pieces, meta=pieces[0].empty_frame(), enforce_metadata=False
        )
    return PartitionedTable(data, source, pieces[0].blanks)


def _parquet_cells(path: Path) -> int:
    if not (path.is_dir() or path.suffix.lower() in (".parquet", ".pq")):
        return 0
    try:
        import pyarrow.dataset

        dataset = pyarrow.dataset.dataset(path.resolve())
        return int(dataset.count_rows()) * len(dataset.schema)
    except (ImportError, OSError, ValueError):  # read_table explains what is wrong
        return 0


@dataclass(frozen=True)
class PartitionedTable:
    data: Any  # a Dask DataFrame
    source: str
    blanks: Mapping[str, Any] = field(default_factory=dict)  # of the flags that its reader fills

    frame = None
    index = None

    @classmethod
    def of_frames(cls, partitions: list[pd.DataFrame], source: str) -> "PartitionedTable":
        try:
            import dask.dataframe
        except ImportError as error:
            raise missing_extra('"dask[dataframe]"', "dask", "A partitioned table") from error
        with dask.config.set({"dataframe.convert-string": False}):
            parts = [dask.delayed(part, pure=False) for part in partitions]
            data = dask.dataframe.from_delayed(parts, partitions[0][:0], verify_meta=False)
        return cls(data, source)

    @property
    def columns(self) -> list[str]:
        return list(map(str, self.data.columns))

    @property
    def dtypes(self) -> dict[str, Any]:
        return dict(zip(self.columns, self.data.dtypes, strict=True))

    def collect(
        self, summarise: Callable[[pd.DataFrame], Summary], columns: list[str]
    ) -> list[Summary]:
        return self._compute([_task(summarise, part) for part in self._parts(columns)])

    def total(self, summarise: Callable[[pd.DataFrame, int], Totals], columns: list[str]) -> Totals:
        """Add up the partitions' summaries on the workers, in a fixed order."""
        tasks = [_task(summarise, part, i) for i, part in enumerate(self._parts(columns))]
        while len(tasks) > 1:
            tasks = [_task(_add, *tasks[i : i + _FAN_IN]) for i in range(0, len(tasks), _FAN_IN)]
        totals: Totals = self._compute(tasks)[0]
        return totals

    def where(
        self, keep: Callable[[pd.DataFrame], Array], columns: list[str]
    ) -> "PartitionedTable":
        kept = self.data[columns].map_partitions(partial(_marks, keep), meta=(None, bool))
        return PartitionedTable(self.data[kept], self.source)

    def first_rows(
        self, select: Callable[[pd.DataFrame], pd.DataFrame], columns: list[str], count: int
    ) -> pd.DataFrame:
        """Return up to `count` selected rows, from no more partitions than it takes."""
        parts, found, n_read = self._parts(columns), list[pd.DataFrame](), 0
        while n_read < len(parts) and sum(map(len, found)) < count:
            batch = parts[n_read : 2 * n_read + 1]
            found += self._compute([_task(partial(_head, select, count), part) for part in batch])
            n_read += len(batch)
        return pd.concat([rows for rows in found if len(rows)] or found[:1]).iloc[:count]

    def sample(self, reader: Reader) -> Sample:
        for part in self._parts(reader.columns):
            (rows,) = self._compute([_task(partial(_spread_rows, reader), part)])
            if len(rows):
                break
        contents = covariate_contents(reader, rows)
        uses = reader.formula.uses
        if any(
            uses[name] == {Use.FACTOR} or not pd.api.types.is_numeric_dtype(rows[name].dtype)
            for name in contents
        ):
            reports = self.collect(partial(_contents, reader), reader.columns)
            contents = {name: [c for r in reports for c in r[name]] for name in contents}
        return Sample(rows, 0, contents)

    def learn_transforms(self, reader: Reader, borrowed: pd.DataFrame) -> Formula:
        def gather(summarise: Callable[[pd.DataFrame], Summary]) -> list[Summary]:
            summaries = self.collect(lambda part: summarise(reader.select(part)[0]), reader.columns)
            return [*summaries, summarise(borrowed)]

        return learn_transforms(reader.formula, gather, reader.source)

    def row_source(self, maker: RowMaker, sample: Sample, design: Array) -> RowSource:
        groups, by_digits = maker.reader.extras.get("groups"), True
        if groups and not isinstance(sample.rows[groups].iloc[0], str):
            reports = self.collect(partial(LongIds.of, groups), [groups])
            by_digits = need_digits(reports, groups, self.source)
        return PartitionedRows(self, maker, by_digits)

    def _compute(self, tasks: list[Any]) -> list[Any]:
        import dask

        try:
            return list(dask.compute(*tasks))
        except CVCIError:
            raise
        except Exception as error:  # whatever the user's reader or cluster raises
            raise Message(
                "A partition of {source} could not be read or processed, so there is no result: "
                "{kind}: {error}"
            ).error(source=self.source, kind=type(error).__name__, error=error) from error

    def _parts(self, columns: list[str]) -> list[Any]:
        in_stored_order = [name for name in self.data.columns if name in columns]  # saves a copy
        return list(self.data[in_stored_order].to_delayed())


@dataclass(frozen=True)
class PartitionedRows:
    table: PartitionedTable
    maker: RowMaker
    by_digits: bool  # how long cluster labels are hashed
    # The number of each partition's first row, and then the count of all rows
    starts: list[int] | None = None

    @property
    def n_keys(self) -> int | None:
        return None if self.starts is None else self.starts[-1]

    def numbered(self) -> "PartitionedRows":
        """Return the rows with the keys that they would have in memory, which costs a scan."""
        reader = self.maker.reader
        if "groups" in reader.extras:  # a cluster's key is the same in any partition already
            return self
        counts = self.table.collect(lambda part: len(reader.select(part)[0]), reader.columns)
        return replace(self, starts=np.cumsum([0, *counts]).tolist())

    def keys_of(self, labels: pd.Series) -> Array:
        return cluster_keys(labels, self.by_digits)

    def scan(self, summarise: Callable[[Rows], Totals]) -> Totals:
        work = partial(_summarise_partition, self.maker, self.by_digits, self.starts, summarise)
        return self.table.total(work, self.maker.reader.columns)


def _summarise_partition(
    maker: RowMaker,
    by_digits: bool,
    starts: list[int] | None,
    summarise: Callable[[Rows], Totals],
    part: pd.DataFrame,
    index: int,
) -> Totals:
    selected, n_dropped = maker.reader.select(part.reset_index(drop=True))
    if groups := maker.reader.extras.get("groups"):
        key = cluster_keys(selected[groups], by_digits)
    else:
        key = np.arange(len(selected)) + (index << 40 if starts is None else starts[index])
    return summarise(maker.rows(selected, key, n_dropped=n_dropped))


def _marks(keep: Callable[[pd.DataFrame], Array], part: pd.DataFrame) -> pd.Series:
    return pd.Series(keep(part), part.index, dtype=bool)


def _head(
    select: Callable[[pd.DataFrame], pd.DataFrame], count: int, part: pd.DataFrame
) -> pd.DataFrame:
    return select(part).iloc[:count].copy()


def _spread_rows(reader: Reader, part: pd.DataFrame) -> pd.DataFrame:
    selected, _ = reader.select(part.reset_index(drop=True))
    return selected.iloc[:: max(1, len(selected) // _SAMPLE_ROWS)].copy()


def _contents(reader: Reader, part: pd.DataFrame) -> dict[str, list[Contents]]:
    return covariate_contents(reader, reader.select(part)[0])


def count_levels(name: str, part: pd.DataFrame) -> dict[Any, int]:
    """Return the number of rows at each level of a column, or at a few if it has many."""
    column = part[name]
    missing = is_missing(column)
    counts = plain(column[~missing] if missing.any() else column).value_counts().head(10)
    return {level: n for level, n in zip(counts.index.tolist(), counts.tolist(), strict=True) if n}


def _add(*summaries: Totals) -> Totals:
    return tuple(np.asarray(sum(arrays)) for arrays in zip(*summaries, strict=True))


def _task(function: Callable[..., Any], *arguments: Any) -> Any:
    import dask

    return dask.delayed(function, name="cvcistats", pure=False)(*arguments)
