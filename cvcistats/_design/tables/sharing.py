"""Find rows that the two sources have in common."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cvcistats._core.rows import Array
from cvcistats._design.formulas.columns import as_floats, is_missing, plain

# With fewer distinct rows than this, two independent arms could match by chance.
_DISTINCTIVE = 6
_LEAST_OVERLAP = 5
_LEAST_CHANGES = 20  # of the outcome from one row to the next
_NEGLIGIBLE_SHARE = 0.05
_SORTED_ROWS = 50_000

Pairs = Sequence[tuple[str, str]]  # a column's name in data_exp and in data_obs


def fingerprints(frame: pd.DataFrame, columns: Sequence[str]) -> Array:
    """Return a hash of each row, the same whatever dtype or file format the values came through."""
    combined = np.zeros(len(frame), dtype=np.uint64)
    for name in columns:
        combined += _bits(frame[name])
        combined *= np.uint64(0x9E3779B97F4A7C15)
        combined ^= combined >> np.uint64(29)
    return combined


def _bits(column: pd.Series) -> Array:
    if (missing := is_missing(column)).any():
        bits = np.full(len(column), 2**40, dtype=np.uint64)
        bits[~missing] = _bits(column[~missing])
        return bits
    column = plain(column)
    if pd.api.types.is_numeric_dtype(column.dtype):
        with np.errstate(over="ignore"):  # single precision, as Stata stores most numbers
            return (as_floats(column).astype(np.float32) + np.float32(0)).view(np.uint32)
    codes, labels = pd.factorize(column)
    return np.asarray(pd.util.hash_array(np.array(list(map(str, labels)), dtype=object))[codes])


def match_rows(
    exp: pd.DataFrame, obs: pd.DataFrame, used: Pairs, unused: Sequence[str]
) -> tuple[Array | None, bool]:
    """Return each `exp` row's place in `obs`, or None unless all match, and if that is sure."""
    in_exp, in_obs = (
        fingerprints(frame, [pair[side] for pair in used]) for side, frame in enumerate((exp, obs))
    )
    if not _same_values(in_exp, in_obs):
        return None, False
    in_order = bool((in_exp == in_obs).all()) and (np.diff(in_exp) != 0).sum() >= _DISTINCTIVE
    for name in unused:
        if exp[name].ndim == obs[name].ndim == 1 and is_hashable(exp[name]):
            wider_exp = in_exp * np.uint64(31) + fingerprints(exp, [name])
            wider_obs = in_obs * np.uint64(31) + fingerprints(obs, [name])
            if _same_values(wider_exp, wider_obs):
                in_exp, in_obs = wider_exp, wider_obs
    matched = np.empty(len(exp), dtype=np.intp)
    matched[np.argsort(in_exp, kind="stable")] = np.argsort(in_obs, kind="stable")
    return matched, in_order or len(np.unique(in_exp)) >= _DISTINCTIVE


def count_overlap(exp: pd.DataFrame, obs: pd.DataFrame, used: Pairs) -> int:
    """Return the number of rows found once in each source, or 0 if chance could explain it.

    The first pair is the outcome. It is tried alone as well, in case a covariate was recoded.
    """
    widest = [*used, *_measured(exp, obs, used)]
    exp_columns, obs_columns = zip(*widest, strict=True)
    for n_columns in dict.fromkeys([1, len(used), len(widest)]):
        hashes = (
            fingerprints(exp, exp_columns[:n_columns]),
            fingerprints(obs, obs_columns[:n_columns]),
        )
        smaller, larger = sorted(hashes, key=len)
        values, counts = np.unique(smaller, return_counts=True)
        found = pd.Index(values).get_indexer(pd.Index(larger, copy=False))
        in_larger = np.bincount(found[found >= 0], minlength=len(values))
        n_matches = int(((counts == 1) & (in_larger == 1)).sum())
        expected = len(smaller) * _paired_share(larger)
        if n_matches >= 3 * expected + _LEAST_OVERLAP:
            return n_matches
        # Rows cannot be shared if their outcomes are not.
        if counts[in_larger > 0].sum() < max(_LEAST_OVERLAP, _NEGLIGIBLE_SHARE * len(smaller)):
            return 0
    return _count_by_identifier(exp, obs, used)


def _count_by_identifier(exp: pd.DataFrame, obs: pd.DataFrame, used: Pairs) -> int:
    """Return the number of rows that share an ID, if all such pairs agree in the used columns.

    IDs may restart in each source, and then agree in any two tables that are sorted by outcome.
    """
    exp_columns, obs_columns = zip(*used, strict=True)
    in_exp, in_obs = (frame.columns.drop_duplicates(keep=False) for frame in (exp, obs))
    for name in in_exp.intersection(in_obs).difference(list(exp_columns), sort=False):
        first = exp[name].iloc[:_LEAST_CHANGES]
        if not (is_hashable(first) and first.is_unique):
            continue
        if not (is_hashable(exp[name]) and is_hashable(obs[name]) and exp[name].is_unique):
            continue
        ids = pd.Index(exp[name], tupleize_cols=False)
        places = ids.get_indexer(pd.Index(obs[name], tupleize_cols=False))
        ours, theirs = exp.iloc[places[places >= 0]], obs[places >= 0]
        is_varied = np.count_nonzero(np.diff(fingerprints(ours, exp_columns[:1]))) >= _LEAST_CHANGES
        if (
            is_varied
            and (fingerprints(ours, exp_columns) == fingerprints(theirs, obs_columns)).all()
        ):
            return len(ours)
    return 0


def _paired_share(hashes: Array) -> float:
    """Return the chance that a new row equals one that was seen once, by Good and Turing's rule."""
    # Thinning by hash saves most of the sort, and keeps equal rows together.
    step = max(1, len(hashes) // _SORTED_ROWS)
    _, counts = np.unique(hashes[hashes <= (2**64 - 1) // step], return_counts=True)
    return float(2 * step * ((counts == 2).sum() + 1) / len(hashes))


def _measured(exp: pd.DataFrame, obs: pd.DataFrame, used: Pairs) -> Pairs:
    """Return a further column that tells rows apart, if any. Whole numbers could be mere IDs."""
    in_exp, in_obs = (frame.columns.drop_duplicates(keep=False) for frame in (exp, obs))
    for name in in_exp.intersection(in_obs):
        if (name, name) not in used and obs[name].dtype.kind == "f" and is_measured(exp[name]):
            return [(name, name)]
    return []


def is_measured(column: pd.Series) -> bool:
    """Whether it mostly holds distinct fractions."""
    if column.dtype.kind != "f":
        return False
    values = as_floats(column)[:100]
    return len(np.unique(values[values != values.round()])) > len(values) / 2


def _same_values(first: Array, second: Array) -> bool:
    return np.array_equal(np.sort(first), np.sort(second))


def is_hashable(column: pd.Series) -> bool:
    return column.dtype != object or all(map(pd.api.types.is_hashable, column))
