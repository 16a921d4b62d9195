"""Keys for cluster labels that are the same in every partition, whatever its dtype.

A number is hashed as a float, because an integer becomes one in a partition with gaps. Long
integers are hashed by their digits instead, if as floats they would merge.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd

from cvcistats._core.errors import Message
from cvcistats._core.rows import Array
from cvcistats._design.formulas.columns import is_missing

_LONG = 2.0**53
_MOST_REPORTED = 10_000


@dataclass(frozen=True)
class LongIds:
    """A partition's labels that a float may not hold."""

    exact: frozenset[int]
    has_floats: bool

    @classmethod
    def of(cls, name: str, part: pd.DataFrame) -> "LongIds":
        column = part[name]
        labels = _labels(pd.factorize(column[~is_missing(column)])[1])
        floats = _as_numbers(labels)
        long = np.flatnonzero(np.isfinite(floats) & (np.abs(floats) >= _LONG))
        # Thinning by hash keeps together the labels that would merge.
        long = long[np.argsort(pd.util.hash_array(floats[long]))[:_MOST_REPORTED]]
        exact = [int(x) for x in labels[long] if not isinstance(x, float | np.floating)]
        return cls(frozenset(exact), len(exact) < len(long))


def need_digits(reports: Sequence[LongIds], name: str, source: str) -> bool:
    """Whether labels of different clusters are equal as floats."""
    exact = frozenset().union(*(report.exact for report in reports))
    if len(set(map(float, exact))) == len(exact):
        return False
    if any(report.has_floats for report in reports):
        raise Message(
            "The groups column {name!r} of {source} holds long integers in some partitions and "
            "floats, which have lost their last digits, in others. Read it as text or as 'Int64'."
        ).error(name=name, source=source)
    return True


def cluster_keys(column: pd.Series, by_digits: bool) -> Array:
    """Return a hash of each row's label. Other hashes would change users' standard errors."""
    codes, distinct = pd.factorize(column)
    labels = _labels(distinct)
    floats = _as_numbers(labels)
    keys = pd.util.hash_array(floats + 0.0)  # -0.0 is 0.0
    if (is_other := np.isnan(floats)).any():
        keys[is_other] = pd.util.hash_array(labels[is_other])
    if by_digits and (is_long := np.isfinite(floats) & (np.abs(floats) >= _LONG)).any():
        digits = np.array([str(int(label)) for label in labels[is_long]], dtype=object)
        keys[is_long] = ~pd.util.hash_array(digits)  # unlike the same digits as text
    return np.asarray(keys[codes])


def _labels(distinct: "pd.Index | Array") -> Array:
    labels = np.asarray(distinct)
    return labels if labels.dtype.kind in "biuf" else np.asarray(distinct.astype(object))


def _as_numbers(labels: Array) -> Array:
    """Return the labels as floats, with NaN for those that are not numbers."""
    if labels.dtype != object:
        return labels.astype(float)
    if pd.api.types.infer_dtype(labels) == "string":
        return np.full(len(labels), np.nan)
    numbers = (x if isinstance(x, Real | Decimal | np.bool_) else np.nan for x in labels)
    return np.fromiter(map(float, numbers), dtype=float, count=len(labels))
