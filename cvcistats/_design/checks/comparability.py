"""Covariates that seem to mean one thing in the experiment and another in a source."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from cvcistats._core.errors import Message, Note, listing
from cvcistats._core.rows import Array
from cvcistats._design.formulas.columns import is_missing, plain
from cvcistats._design.formulas.formula import Use
from cvcistats._design.tables.sharing import is_hashable

_FAR = 3  # standardised differences
Weighted = tuple[pd.DataFrame, Array]  # rows, and their sampling weights


def comparability_notes(
    uses: Mapping[str, set[Use]], exp: Weighted, obs: Weighted, source: str
) -> list[Note]:
    """Return doubts about those of these covariates whose types differ, or that do not overlap."""
    notes, far = [], {}
    for name, how in uses.items():
        (a, a_weights), (b, b_weights) = (_known(x[name], weights) for x, weights in (exp, obs))
        kinds = _kind(a), _kind(b)
        if set(kinds) == {"numeric", "text"}:
            message = Message(
                "Column {name!r} is {in_exp} in {data_exp} but {in_obs} in {source}, so the two "
                "may be coded differently, and cannot be compared on it.",
                "Give it one type and one coding in both.",
            )
            notes.append(message.doubt(name=name, in_exp=kinds[0], in_obs=kinds[1], source=source))
        elif kinds == ("numeric", "numeric") and Use.FACTOR not in how:
            far[name] = _difference(_moments(a, a_weights), _moments(b, b_weights))
        elif all(kinds) and how & {Use.BARE, Use.FACTOR}:
            codes, levels = pd.factorize(np.concatenate([a, b], dtype=object))
            p = np.bincount(codes[: len(a)], a_weights, len(levels)) / a_weights.sum()
            q = np.bincount(codes[len(a) :], b_weights, len(levels)) / b_weights.sum()
            far[name] = _difference((p, p * (1 - p)), (q, q * (1 - q)))
    if names := [name for name, difference in far.items() if difference >= _FAR]:
        apart = Message(
            "{source} hardly overlaps {data_exp} on {names}: the standardised difference is {far} "
            "or more.",
            "Check that both use the same units and coding. If they do, these are different "
            "populations; narrow them with {subset=}.",
        )
        notes.append(apart.doubt(source=source, names=listing(names), far=_FAR))
    return notes


def _known(column: pd.Series, weights: Array) -> tuple[Array, Array]:
    if (gaps := is_missing(column)).any():
        column, weights = column[~gaps], weights[~gaps]
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = pd.Series(np.asarray(column))
    if column.dtype == object and not is_hashable(column):
        return np.empty(0), weights[:0]
    return plain(column).to_numpy(), weights


def _kind(values: Array) -> str:
    """Return "numeric" or "text", or "" for anything else."""
    if not len(values):
        return ""
    if values.dtype.kind in "biuf":
        return "numeric"
    return "text" if any(isinstance(value, str) for value in values) else ""


def _moments(values: Array, weights: Array) -> tuple[Array, Array]:
    """Return the mean and the variance, which are exact for a constant."""
    with np.errstate(all="ignore"):
        first, shares = float(values[0]), weights / weights.sum()
        shifted = values.astype(float) - first
        mean = shares @ shifted
        return first + mean, shares @ (shifted - mean) ** 2


def _difference(exp: tuple[Array, Array], obs: tuple[Array, Array]) -> float:
    """Return the largest gap in means over the root of the mean variance, as `balance` has it."""
    with np.errstate(all="ignore"):
        gaps, spreads = np.abs(exp[0] - obs[0]), np.sqrt(np.maximum((exp[1] + obs[1]) / 2, 0))
        return float(np.max(np.where(gaps <= 1e-7 * np.abs(exp[0]), 0, gaps / spreads)))
