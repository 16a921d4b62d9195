"""A few thousand of the rows in use, for checks that must cost little on a large table."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from cvcistats._design.cohort import Cohort
from cvcistats._design.tables.partitions import PartitionedTable
from cvcistats._design.tables.reader import Reader

_MOST_ROWS = 10_000
_FEW_ROWS = 100


def is_small(frame: pd.DataFrame | None) -> bool:
    """Return whether a table is in memory, and is checked whole."""
    return frame is not None and len(frame) <= _MOST_ROWS


def thinned(frame: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
    """Return a small frame whole, and otherwise runs of four rows from places drawn at random.

    Rows that belong together are then met whether they are neighbours or far apart.
    """
    if is_small(frame):
        return frame
    starts = np.random.default_rng(0).integers(len(frame) - 3, size=_MOST_ROWS // 4)
    places = np.unique(starts[:, None] + np.arange(4))
    return pd.DataFrame({name: frame[name].iloc[places] for name in dict.fromkeys(columns)})


def thinned_rows(cohort: Cohort, columns: list[str], n_partitions: int = 1) -> pd.DataFrame:
    """Return some of a cohort's own complete rows. Of a Dask frame, few partitions are read."""
    table, columns = cohort.table, list(dict.fromkeys([*cohort.reader.columns, *columns]))
    select = partial(_in_use, cohort.reader, columns)
    if not isinstance(table, PartitionedTable):
        return table.collect(select, columns)[0]
    places = np.unique(np.linspace(0, table.data.npartitions - 1, n_partitions).round())
    chosen = replace(table, data=table.data.partitions[places.astype(int).tolist()])
    parts = [rows for rows in chosen.collect(select, columns) if len(rows)]
    if not parts:
        return table.first_rows(select, columns, _FEW_ROWS).reset_index(drop=True)
    return pd.concat(parts, ignore_index=True)


def own_complete_rows(reader: Reader, part: pd.DataFrame) -> pd.DataFrame:
    """Return the complete rows outside a stacked arm. Unlike `select`, this keeps every column."""
    used = replace(reader, drops_missing=True).complete(part)
    if reader.stacked_arm is not None:
        used &= ~reader.in_arm(part, reader.stacked_arm)
    return part if used.all() else part[used]


def _in_use(reader: Reader, columns: list[str], part: pd.DataFrame) -> pd.DataFrame:
    return own_complete_rows(reader, thinned(part, columns))
