"""Covariates as plain centred columns, for checks that should not depend on a formula's terms."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from cvcistats._core.rows import Array
from cvcistats._design.formulas.columns import as_floats
from cvcistats._design.formulas.formula import Use
from cvcistats._design.tables.reader import Reader
from cvcistats._design.tables.sharing import is_hashable

_MOST_LEVELS = 50


def covariate_uses(readers: Sequence[Reader]) -> dict[str, set[Use]]:
    """Return the formulas' variables apart from outcomes and treatments, and how they are read."""
    others = {c for r in readers for c in (*r.formula.outcome_columns, r.arms and r.arms.column)}
    return {k: x for reader in readers for k, x in reader.formula.uses.items() if k not in others}


def coded_covariates(frame: pd.DataFrame, uses: Mapping[str, set[Use]]) -> list[Array]:
    """Return centred columns for those that the frame has. A missing value becomes 0."""
    return [
        coded
        for name, how in uses.items()
        if name in frame and frame[name].ndim == 1
        for coded in _coded(frame[name], how == {Use.FACTOR})
    ]


def further_covariates(frame: pd.DataFrame, readers: Sequence[Reader]) -> list[Array]:
    """Return `coded_covariates` for those that are not terms of the first reader's formula."""
    formula, uses = readers[0].formula, covariate_uses(readers)
    for term in formula.terms:
        for name, use in formula.reads[term[0]].items() if len(term) == 1 else ():
            if use in (Use.BARE, Use.FACTOR):
                uses.pop(name, None)
    return coded_covariates(frame, uses)


def _coded(column: pd.Series, is_factor: bool) -> list[Array]:
    if column.dtype == object:
        if not is_hashable(column):
            return []
        if not is_factor and pd.api.types.infer_dtype(column) != "string":
            numbers = pd.to_numeric(column, errors="coerce")
            column = numbers if numbers.count() == column.count() else column
    if column.dtype.kind in "mM":
        column = column.rank()
    if column.dtype.kind in "biuf" and not is_factor:
        values = as_floats(column)
        return _centred([values], np.isfinite(values))
    codes = pd.factorize(column)[0]
    commonest = np.argsort(-np.bincount(codes[codes >= 0]), kind="stable")[:_MOST_LEVELS]
    return _centred([codes == level for level in commonest], codes >= 0)


def _centred(columns: list[Array], known: Array) -> list[Array]:
    """Return the columns less their means, with exactly 0 for a constant and where not `known`."""
    if not (n_known := np.count_nonzero(known)):
        return []
    shifted = (np.where(known, x - float(x[known.argmax()]), 0) for x in columns)
    return [x - known * (x.sum() / n_known) for x in shifted]
