"""Turn a column of any dtype into plain numbers, booleans or a Categorical."""

import datetime
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from itertools import filterfalse, islice
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
from pandas.api import types

from cvcistats._core.errors import CVCIError, Message, listing
from cvcistats._core.limits import MOST_COLUMNS
from cvcistats._core.phrases import phrase
from cvcistats._core.rows import Array
from cvcistats._design.formulas.dates import Dates, dates_among
from cvcistats._design.formulas.formula import Use
from cvcistats._design.formulas.operations import ColumnType
from cvcistats._files.orders import common_order

_LOOKS_NUMERIC = re.compile(r"\s*[-+−]?[$€£]?\s*[.,]?\d[\d.,' ]*([eE][-+]?\d+)?\s*[%€]?\s*")
_FEW_DATES = 20  # so few are the waves of a study, and make a sound factor
_NUMBER_TYPES = (Real, Decimal)
_TIME_TYPES = (datetime.date, datetime.time, datetime.timedelta, pd.Period)


def column_of(name: str, source: str) -> str:
    """Return the words by which a message names a column of a table."""
    return phrase("Column {name!r} of {source}", name=name, source=source)


def as_floats(column: pd.Series) -> Array:
    if isinstance(column.dtype, np.dtype):
        return np.asarray(column.values, dtype=float)
    return column.to_numpy(dtype=float, na_value=np.nan)


def is_missing(column: pd.Series) -> Array:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biu":
        return np.zeros(len(column), dtype=bool)
    if types.is_float_dtype(column.dtype):  # in nullable dtypes, NaN and NA can differ
        return np.asarray(np.isnan(as_floats(column)))
    return np.asarray(column.array.isna())


def plain(column: pd.Series) -> pd.Series:
    """Return a column without gaps in a NumPy dtype, if it holds numbers or booleans."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype) or (
        isinstance(dtype, np.dtype) and dtype.kind != "O"
    ):
        return column
    if types.is_bool_dtype(dtype):
        return column.astype(bool)
    if types.is_numeric_dtype(dtype):
        return column.astype("int64" if types.is_integer_dtype(dtype) else "float64")
    if types.is_object_dtype(dtype) and len(column) and not isinstance(column.iloc[0], str):
        kind = types.infer_dtype(column)
        if kind in ("boolean", "integer"):
            return column.astype(bool if kind == "boolean" else "int64")
        if kind == "floating" or all(isinstance(value, _NUMBER_TYPES) for value in column):
            return column.astype("float64")
    return column


def distinct(column: pd.Series) -> tuple[Array, list[Any]]:
    """Return each row's code and the values that the codes stand for, in any declared order."""
    if isinstance(array := column.array, pd.Categorical):
        if not np.bincount(array.codes[array.codes >= 0], minlength=len(array.categories)).all():
            array = array.remove_unused_categories()
        return array.codes, array.categories.tolist()
    codes, values = pd.factorize(column)
    return codes, values.tolist()


@dataclass(frozen=True)
class Contents:
    """What a column holds. It is small, so that a partition can report it."""

    kind: Literal["number", "flag", "time", "text", "category"]
    levels: tuple[Any, ...] = ()
    n_levels: int = 0  # `levels` stops once there are too many
    declared: tuple[Any, ...] = ()  # a Categorical's order
    is_ordered: bool = False
    number: Literal["float", "integer", "long"] = "float"  # told only if an expression reads it

    @classmethod
    def of(cls, column: pd.Series, uses: Collection[Use]) -> "Contents":
        column = plain(column)
        kind = {"b": "flag", "M": "time", "m": "time"}.get(column.dtype.kind)
        if kind is None and types.is_numeric_dtype(column.dtype):
            kind = "number"
        if kind and set(uses) != {Use.FACTOR}:
            is_read = column.dtype.kind in "iu" and bool(set(uses) - {Use.BARE, Use.FACTOR})
            if is_read and len(column):
                values = column.to_numpy()
                is_long = max(int(values.max()), -int(values.min())) > 2**53
                return cls("number", number="long" if is_long else "integer")
            return cls(kind)  # type: ignore[arg-type]
        _, levels = distinct(column)
        shown = tuple(levels[: MOST_COLUMNS + 1])
        # A stray word may come late in a column of numbers, and the error should show it.
        shown += tuple(islice(filterfalse(_numeric_looking, levels[len(shown) :]), 3))
        if isinstance(column.dtype, pd.CategoricalDtype):
            declared, is_ordered = tuple(column.cat.categories), bool(column.cat.ordered)
            return cls("category", shown, len(levels), declared, is_ordered)
        if kind is None:
            kind = "time" if levels and isinstance(levels[0], _TIME_TYPES) else "text"
        return cls(kind, shown, len(levels))  # type: ignore[arg-type]


@dataclass(frozen=True)
class Coding:
    """How one column is handed to the formula engine, the same way for every set of rows."""

    kind: Literal["number", "flag", "factor", "as is"]
    levels: tuple[Any, ...] = ()
    type: ColumnType = field(default_factory=ColumnType)

    def apply(self, column: pd.Series, where: str) -> Any:
        """Return the column as a NumPy or pandas array in this coding."""
        column = plain(column)
        if self.kind == "factor":
            codes, values = distinct(column)
            position = {level: index for index, level in enumerate(self.levels)}
            if unseen := [value for value in values if value not in position]:
                raise Message(
                    "{where} has the level {unseen}, which the fitted rows lack. They have {known}."
                ).error(where=where, unseen=listing(unseen), known=listing(self.levels))
            recoded = np.array([position[value] for value in values], dtype=np.int16)[codes]
            return as_factor(recoded, self.levels)
        if self.kind == "as is":
            # patsy cannot read the nullable booleans that comparing such text would give.
            is_text = types.is_string_dtype(column.dtype)
            return column.to_numpy(dtype=object) if is_text else column.array
        if not types.is_numeric_dtype(column.dtype):
            raise _not_numbers(Contents.of(column, ()), where, "")
        if self.kind == "flag" and column.dtype != bool and not column.isin([0, 1]).all():
            raise Message(
                "{where} has values other than 0 and 1, but was boolean in the fitted rows.",
                "Give it one type throughout.",
            ).error(where=where)
        if self.type.kind == "long" and column.dtype.kind in "iu":
            return column.to_numpy()
        # Floats: the square of an 8-bit integer, as Stata stores age, would wrap round.
        return np.asarray(column.values, dtype=bool if self.kind == "flag" else float)


def as_factor(codes: Array, levels: Sequence[Any]) -> pd.Categorical:
    categories = pd.Index(list(levels), dtype=object, tupleize_cols=False)
    return pd.Categorical.from_codes(codes, categories)


def ordered_levels(found: Sequence[Contents]) -> tuple[Any, ...]:
    """Return the levels that occur: first those declared, in their order, then the rest sorted."""
    present = dict.fromkeys(level for contents in found for level in contents.levels)
    declared = [level for contents in found for level in contents.declared if level in present]
    rest = sorted(present, key=lambda level: (isinstance(level, str), type(level) is tuple, level))
    return tuple(dict.fromkeys([*declared, *rest]))


def _column_type(found: Sequence[Contents], codes: Mapping[Any, Any]) -> ColumnType:
    """Return what an expression must know of a column, given the codes of any value labels."""
    kinds, numbers = {c.kind for c in found}, {c.number for c in found}
    if kinds == {"flag"}:
        return ColumnType("flag")
    if kinds <= {"number", "flag"}:
        if "float" in numbers:
            return ColumnType("float")
        return ColumnType("long" if "long" in numbers else "integer")
    orders = [contents.declared for contents in found if contents.is_ordered]
    order = common_order(orders) if orders else None
    is_ordered = order is not None
    if order is None:
        order = tuple(dict.fromkeys(level for contents in found for level in contents.declared))
    # Codes outlive a later change to the column, since pandas copies a frame's attributes.
    has_codes = all(level in codes for level in found[0].levels)
    return ColumnType("other", order, is_ordered, dict(codes) if has_codes else {}, dates_in(found))


def choose_coding(
    found: Sequence[Contents], uses: set[Use], source: str, name: str, codes: Mapping[Any, Any]
) -> Coding:
    """Return the coding of a column, given its contents in each part of the data."""
    where, kinds = column_of(name, source), {contents.kind for contents in found}
    read_as = _column_type(found, codes) if uses - {Use.BARE, Use.FACTOR} else ColumnType()
    if uses != {Use.FACTOR}:
        if kinds <= {"number", "flag"}:
            return Coding("flag" if kinds == {"flag"} else "number", type=read_as)
        if Use.BARE in uses and ("time" in kinds or _are_dates(found)):
            raise Message(
                "{where} holds dates or times, and would become one dummy for each.",
                "Convert it to a number first, such as ({dates} - pd.Timestamp('2020')).dt.days.",
            ).error(where=where, dates=name if "time" in kinds else f"pd.to_datetime({name})")
    if kinds & {"number", "flag"} and kinds & {"text", "category"}:
        labels = ordered_levels([c for c in found if c.kind in ("text", "category")])
        if uses != {Use.FACTOR} or any(isinstance(label, str) for label in labels):
            raise Message(
                "{where} holds numbers in some rows and labels ({labels}) in others, counting the "
                "rows of {data_exp} that it is used with.",
                "Give it one type in both.",
            ).error(where=where, labels=listing(labels, 3))
    for contents in found:
        if contents.kind == "text" and uses & {Use.BARE, Use.NUMBER} and _is_numeric(contents):
            raise _not_numbers(contents, where, f", or write C({name}) if these are categories")
    if not uses & {Use.BARE, Use.FACTOR}:
        return Coding("as is", type=read_as)
    levels = ordered_levels(found)
    if (n_levels := max(len(levels), *(c.n_levels for c in found))) > MOST_COLUMNS:
        raise Message(
            "{where} has {n_levels:,} levels, and a design may have {most:,} columns.",
            "If it is an ID, remove it from the formula, or pass it as {groups}.",
        ).error(where=where, n_levels=n_levels, most=MOST_COLUMNS)
    return Coding("factor", levels, read_as)


def numbers(column: pd.Series, where: str) -> Array:
    """Return a column that can only be numeric, such as weights."""
    return np.asarray(Coding("number").apply(column, where))


def _numeric_looking(value: Any) -> bool:
    return isinstance(value, _NUMBER_TYPES) or bool(_LOOKS_NUMERIC.fullmatch(str(value)))


def _are_dates(found: Sequence[Contents]) -> bool:
    labels = {label for contents in found if contents.kind == "text" for label in contents.levels}
    return len(labels) > _FEW_DATES and bool(dates_among(labels))


def dates_in(found: Sequence[Contents]) -> Dates:
    """Return how a column holds dates, if it does. An ordered Categorical has its own order."""
    labels = {label for contents in found for label in contents.levels}
    if any(contents.is_ordered for contents in found):
        return ""
    if written := dates_among([label for label in labels if isinstance(label, str)]):
        return written
    is_time = any(contents.kind == "time" for contents in found)
    return "time" if is_time and all(isinstance(x, datetime.date) for x in labels) else ""


def _is_numeric(contents: Contents) -> bool:
    return 2 * sum(map(_numeric_looking, contents.levels)) >= len(contents.levels) > 0


def _not_numbers(contents: Contents, where: str, alternative: str) -> CVCIError:
    strays = [level for level in contents.levels if not _numeric_looking(level)]
    shown = listing(strays or [v for v in contents.levels if isinstance(v, str)], most=3)
    what = "values that are not numbers" if strays else "numbers stored as text"
    return Message(
        "{where} has {what}: {shown}.",
        'Convert it with pd.to_numeric (errors="coerce" makes the rest missing){alternative}.',
    ).error(where=where, what=what, shown=shown or contents.kind, alternative=alternative)
