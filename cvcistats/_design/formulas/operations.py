"""What a rewritten expression calls where NumPy or pandas would change a column's meaning."""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, Literal

import numpy as np
import pandas as pd

from cvcistats._core.errors import listing
from cvcistats._design.formulas.dates import Dates
from cvcistats._design.formulas.syntax import is_number

_LARGEST_INTEGER = 9e18
_LARGEST_WITH_DECIMALS = 2**17  # beyond it, float32 rounds to values that others might hold
_ARITHMETIC_UFUNCS = {np.add: "add", np.subtract: "sub", np.multiply: "mul", np.power: "pow"}


@dataclass(frozen=True)
class ColumnType:
    """What an expression must know of a column, beyond the values that it is handed."""

    # An "integer" is handed over as floats. A "long" has too many digits for that.
    kind: Literal["float", "integer", "long", "flag", "other"] = "other"
    categories: tuple[Any, ...] = ()  # as declared, with those that have no rows
    is_ordered: bool = False
    codes: dict[Any, Any] = field(default_factory=dict)  # of each value label
    dates: Dates = ""


def arithmetic(name: str, *operands: Any) -> Any:
    """Apply `operator.<name>` so that booleans count as 0 and 1 and integers cannot wrap round."""
    function, kinds = getattr(operator, name), set(map(_kind, operands))
    if not kinds <= set("biu") or (name == "mul" and kinds == {"b"}):
        return function(*operands)
    if name in ("floordiv", "mod"):
        return function(*(_cast(x, "b", np.int64) for x in operands))
    as_floats = function(*(_cast(x, "biu", float) for x in operands))
    is_fraction = name == "truediv" or (name == "pow" and np.any(operands[1] < 0))
    if is_fraction or not np.all(np.abs(as_floats) < _LARGEST_INTEGER):
        return as_floats
    return function(*(_cast(x, "biu", np.int64) for x in operands))


def ufunc(function: np.ufunc, *operands: Any) -> Any:
    """Apply a function of NumPy's, which would take an operand too many for its output."""
    if len(operands) > function.nin:
        if function not in (np.minimum, np.maximum):  # R's pmin and pmax take any number
            raise TypeError(f"{function.__name__}() has too many arguments.")
        return reduce(function, operands)
    if function in _ARITHMETIC_UFUNCS:
        return arithmetic(_ARITHMETIC_UFUNCS[function], *operands)
    if function is np.square:
        return arithmetic("pow", *operands, 2)
    if function is np.negative:
        return arithmetic("neg", *operands)
    value = function(*operands)
    if _kind(value) == "f" and value.dtype != np.float64:  # np.exp(True) has three digits
        return function(*(_cast(x, "biu", float) for x in operands))
    return value


def whole(values: Any) -> Any:
    """Return integers again for values that were computed from integers as floats."""
    if _kind(values) == "f" and np.all((np.abs(values) < _LARGEST_INTEGER) & (values % 1 == 0)):
        return _cast(values, "f", np.int64)
    return values


def call(function: Any, integers: Sequence[int], /, *arguments: Any, **keywords: Any) -> Any:
    """Call code that cannot be rewritten. `integers` are the places of such arguments.

    It may need floats, as for a power, or integers, as for an index or a label. Where the two
    give different values, Python's own integers, which are both exact and unbounded, decide.
    """

    def attempt(values: Sequence[Any]) -> Any:
        try:
            return function(*values, **keywords)
        except Exception as error:  # raised below, unless another type of argument works
            return error

    exact = [whole(x) if place in integers else x for place, x in enumerate(arguments)]

    def is_better(other: Any) -> bool:
        return not (isinstance(other, Exception) or _agree(value, other)) and _agree(
            other, attempt([_cast(x, "biu", object) for x in exact])
        )

    value = attempt(arguments)
    if integers:
        other = attempt([_cast(x, "iu", float) for x in exact] if _has_long(arguments) else exact)
        if isinstance(value, Exception) or is_better(other):
            value = other
    if isinstance(value, Exception):
        raise value
    has_flags = any(_kind(x) == "b" and np.ndim(x) for x in arguments)
    if has_flags and is_better(attempt([_cast(x, "b", float) for x in arguments])):
        raise TypeError(
            f"{getattr(function, '__name__', 'A function')}() does arithmetic on booleans, in "
            "which NumPy takes True + True for True. Pass each as x.astype(int)."
        )
    return value


def isin(column: pd.Series, values: Any) -> pd.Series:
    """Return `column.isin(values)`, also for a single value, and without listing a range."""
    if isinstance(values, range):
        present = column.unique().tolist()
        values = [x for x in present if is_number(x) and x % 1 == 0 and int(x) in values]
    return column.isin(values if pd.api.types.is_list_like(values) else [values])


def method(name: str) -> Callable[..., Any]:
    return lambda owner, *arguments, **keywords: getattr(owner, name)(*arguments, **keywords)


def categorical(values: pd.Series, column: ColumnType) -> pd.Series:
    """Return the labels with their declared categories and order, whichever these rows have."""
    categories = pd.Index(list(column.categories), tupleize_cols=False)
    codes = _looked_up(values, {level: at for at, level in enumerate(column.categories)})
    restored = pd.Categorical.from_codes(codes.astype(int), categories, column.is_ordered)
    return pd.Series(restored, index=values.index)


def coded(values: pd.Series, column: ColumnType) -> pd.Series:
    """Return the numbers that a file's value labels stand for."""
    return pd.Series(_looked_up(values, column.codes), index=values.index)


def as_typed(values: pd.Series, decimals: Sequence[float]) -> pd.Series:
    """Return the values with each of these decimals restored where float32 has rounded it.

    The column's dtype cannot tell, since Stata's floats and stacked tables arrive as float64.
    """
    for decimal in decimals:
        values = values.mask(values == float(np.float32(decimal)), decimal)
    return values


def is_rounded_by_float32(value: Any) -> bool:
    """Whether this is a decimal that float32 would print, but can only come close to."""
    if not isinstance(value, float) or not abs(value) < _LARGEST_WITH_DECIMALS:
        return False
    return float(str(np.float32(value))) == value != float(np.float32(value))


def _looked_up(values: pd.Series, table: Mapping[Any, Any]) -> Any:
    places, levels = pd.factorize(values)
    if unknown := [level for level in levels if level not in table]:
        raise ValueError(f"{listing(unknown)} is not among the categories {listing(table)}.")
    return np.array([table[level] for level in levels])[places]


def _kind(value: Any) -> str:
    if isinstance(value, int):
        return "b" if isinstance(value, bool) else "i"
    return str(getattr(getattr(value, "dtype", None), "kind", "O"))


def _cast(value: Any, kinds: str, dtype: Any) -> Any:
    return value.astype(dtype) if hasattr(value, "astype") and _kind(value) in kinds else value


def _has_long(arguments: Sequence[Any]) -> bool:
    return any(_kind(x) in "iu" and np.ndim(x) and np.any(np.abs(x) > 2**53) for x in arguments)


def _agree(first: Any, second: Any) -> bool:
    if isinstance(first, Exception) or isinstance(second, Exception):
        return False
    first, second = np.asarray(first), np.asarray(second)
    if first.shape != second.shape:
        return False
    if not any(isinstance(x, str) for each in (first, second) for x in each.flat[:1]):
        try:
            return np.allclose(first.astype(float), second.astype(float), 1e-9, 0, equal_nan=True)
        except (TypeError, ValueError, OverflowError):
            pass
    return np.array_equal(first, second)
