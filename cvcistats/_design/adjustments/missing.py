"""The keyword missing="adjust": each covariate's gaps are filled in, beside an indicator."""

from collections import ChainMap
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cvcistats._core.errors import Message
from cvcistats._design.formulas.columns import is_missing, plain
from cvcistats._design.formulas.formula import Scope
from cvcistats._design.tables.opening import Opened
from cvcistats._design.tables.prepared import Fills, Prepared
from cvcistats._design.tables.table import MemoryTable, Table


def with_fills(tables: list[Prepared], by: str | None, scope: Scope) -> list[Prepared]:
    """Return the experiment and the sources' tables without gaps in their covariates."""
    exp, *sources = tables

    def covariates(table: Prepared) -> list[str]:
        others = by, exp.treatment, table.treatment, *table.formula.outcome_columns
        return [name for name in table.variables if name not in others]

    in_any = list(dict.fromkeys(name for table in tables for name in covariates(table)))
    in_exp = _count_gaps(exp.opened.table, in_any)
    taken = {name for table in tables for name in table.opened.table.columns}

    def choose_fills(table: Prepared, gaps: dict[str, int]) -> Fills:
        fills = {}
        for name in dict.fromkeys([*covariates(exp), *covariates(table)]):
            if in_exp.get(name) or gaps.get(name):
                indicator = f"{name}_missing"
                while indicator in taken:
                    indicator += "_"
                is_known = name in in_exp and in_exp[name] < len(exp.opened.frame)
                holder = exp if is_known or name not in gaps else table
                fills[name] = _typical(holder.opened, name), indicator
        return fills

    def with_those(table: Prepared, gaps: dict[str, int], fills: Fills) -> Prepared:
        borrows = fills and table.treatment and _has_one_level(table.opened.table, table.treatment)
        needed = [x for x in covariates(table) if gaps[x] or (borrows and in_exp.get(x))]
        needed = [name for name in needed if name in table.formula.uses]
        opened = filled(table.opened, fills)
        if counts := ", ".join(f"{count:,} of {name!r}" for name, count in gaps.items() if count):
            note = Message(
                "Missing values in {source} were filled in, each with an indicator: {counts}."
            ).note(source=opened.source, counts=counts)
            opened = replace(opened, notes=[*opened.notes, note])
        terms = [table.formula.quoted(fills[name][1]) for name in needed]
        return replace(table, opened=opened, fills=fills).with_terms(terms, scope)

    for place, source in enumerate(sources):
        # It is compared with the experiment on the covariates of either's formula.
        gaps = _count_gaps(
            source.opened.table, list(dict.fromkeys(covariates(exp) + covariates(source)))
        )
        sources[place] = with_those(source, gaps, choose_fills(source, gaps))
    fills = merged(x.fills for x in sources) if sources else choose_fills(exp, in_exp)
    return [with_those(exp, in_exp, fills), *sources]


def merged(of_sources: Iterable[Fills]) -> Fills:
    """Return the experiment's fills: those of every source, and the earliest where they differ."""
    return dict(ChainMap(*map(dict, of_sources)))


def refilled(frame: pd.DataFrame, done: Fills, wanted: Fills) -> pd.DataFrame:
    """Return a frame that was filled in as `done`, as if it had been filled in as `wanted`."""
    undone = {
        name: frame[name].mask(frame[flag] == 1)
        for name, (value, flag) in done.items()
        if name in frame and flag in frame and wanted.get(name) != (value, flag)
    }
    frame = frame.assign(**undone).drop(columns=[done[x][1] for x in undone]) if undone else frame
    result: pd.DataFrame = filled_frame(frame, wanted)
    return result


def _count_gaps(table: Table, names: list[str]) -> dict[str, int]:
    if not (present := [name for name in names if name in table.columns]):
        return {}
    counts = table.collect(lambda part: [is_missing(part[name]).sum() for name in present], present)
    return dict(zip(present, np.sum(counts, axis=0).tolist(), strict=True))


def _has_one_level(table: Table, name: str) -> bool:
    levels = table.collect(lambda part: set(part[name].dropna().unique()[:2]), [name])
    return len(set().union(*levels)) == 1


def _typical(opened: Opened, name: str) -> Any:
    """Return the median or the commonest label, at which every term can be evaluated."""

    def typical(part: pd.DataFrame) -> list[Any]:
        known = plain(part[name][~is_missing(part[name])])
        if not len(known):
            return []
        if known.dtype.kind in "biuf":
            return [np.sort(known.to_numpy())[len(known) // 2].item()]
        return known.value_counts().index[:1].tolist()

    for found in opened.table.collect(typical, [name]):
        if found:
            return found[0]
    raise Message(
        "Column {name!r} of {source} is missing in every row, so it cannot be filled in. Remove it "
        "from the formula."
    ).error(name=name, source=opened.source)


def filled_frame(frame: Any, fills: Fills) -> Any:
    """Return a pandas or Dask frame filled in. A column that has its indicator is left alone."""
    columns = {}
    for name, (value, indicator) in fills.items():
        if name in frame.columns and indicator not in frame.columns:
            column = frame[name]
            if isinstance(frame, pd.DataFrame):
                columns[name], columns[indicator] = _filled(column, value), _indicator(column)
            else:
                columns[name] = column.map_partitions(_filled, value, meta=(name, column.dtype))
                columns[indicator] = column.map_partitions(_indicator, meta=(indicator, "int8"))
    return frame.assign(**columns) if columns else frame


def _filled(column: pd.Series, value: Any) -> pd.Series:
    gaps = is_missing(column)
    if isinstance(column.dtype, pd.CategoricalDtype) and value not in column.cat.categories:
        column = column.cat.add_categories([value])
    elif column.dtype.kind in "iu" and isinstance(value, float) and not value.is_integer():
        value = round(value)
    elif gaps.all() or (column.dtype.kind == "f" and isinstance(value, bool)):
        column = column.astype(object)
    return column.mask(gaps, value) if gaps.any() else column


def _indicator(column: pd.Series) -> pd.Series:
    return pd.Series(is_missing(column).astype(np.int8), column.index)


def filled(opened: Opened, fills: Fills) -> Opened:
    """Return the opened table with its gaps filled in, and their indicators."""
    table: Any = opened.table
    if isinstance(table, MemoryTable):
        return replace(opened, table=replace(table, frame=filled_frame(table.frame, fills)))
    return replace(opened, table=replace(table, data=filled_frame(table.data, fills)))
