"""A source's moments by unit. The Hessians of a design with many dummy columns are kept sparse."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from cvcistats._core.linalg import packed_product, unit_totals
from cvcistats._core.moments import Moments
from cvcistats._core.rows import Array, Rows
from cvcistats._core.units import UnitSets

_SAMPLED_ROWS = 1000
_FEWEST_SPARSE_COLUMNS = 30
_MOST_SPARSE_SHARE = 0.3  # of a row's columns
_CELLS_PER_ENTRY = 10  # of memory, while the sparse products are formed


class DenseMoments(Moments):
    """A table (units, width) with all of each unit's moments."""

    def total(self, counts: Array) -> Array:
        """Return the moments (..., width) of sets with these counts (..., units)."""
        return np.asarray(counts @ self.table)

    def of_sets(self, sets: UnitSets) -> Array:
        return sets.total(self.table)

    def hessians_times(self, vector: Array) -> Array:
        return packed_product(self.hessian, vector)

    def zeros(self, n_units: int) -> Self:
        """Return a table of the same kind for units without rows."""
        return replace(self, table=np.zeros((n_units, self.table.shape[1])))


@dataclass(frozen=True)
class SparseMoments(DenseMoments):
    """A table that stops before the Hessians, which are kept for the design less its `usual` row.

    Centring fills a dummy column, and that subtraction gives it back its zeros.
    """

    usual: Array  # (p,)
    products: Any  # sparse (units, (1 + p) ** 2), of a constant and those differences

    @classmethod
    def of(
        cls, rows: Rows, gradient: Array, curvature: Array, unit: Array, n_units: int
    ) -> "SparseMoments":
        design, usual, size = rows.design, _usual_row(rows.design), 1 + rows.design.shape[1]
        row, column = np.nonzero(design != usual)
        values = np.append(np.ones(len(rows)), design[row, column] - usual[column])
        row = np.append(np.arange(len(rows)), row)
        column = np.append(np.zeros(len(rows), dtype=int), 1 + column)
        own: Any = sparse.csr_array((values, (row, column)), shape=(len(rows), size))
        by_unit = sparse.csr_array(
            (values * (rows.weights * curvature)[row], (unit[row] * size + column, row)),
            shape=(n_units * size, len(rows)),
        )
        counts = (np.bincount(unit, x, n_units) for x in (None, rows.weights))
        gradients = unit_totals(design, (rows.weights * gradient)[None], unit, n_units)[0]
        table = np.column_stack([*counts, gradients])
        return cls(table, len(usual), usual, (by_unit @ own).reshape((n_units, -1)).tocsr())

    def total(self, counts: Array) -> Array:
        flat, size = counts.reshape(-1, counts.shape[-1]), 1 + self.n_columns
        products = (flat @ self.products).reshape(-1, size, size)
        sums = products[:, 0, 1:] + products[:, 0, :1] * self.usual / 2
        i, j = np.triu_indices(self.n_columns)
        hessians = (
            products[:, 1 + i, 1 + j] + sums[:, i] * self.usual[j] + sums[:, j] * self.usual[i]
        )
        return np.hstack([flat @ self.table, hessians]).reshape(*counts.shape[:-1], -1)

    def of_sets(self, sets: UnitSets) -> Array:
        return self.total(sets.counts())

    def hessians_times(self, vector: Array) -> Array:
        by_row = self.products.reshape((-1, 1 + len(vector)))
        moved = (by_row @ np.append(self.usual @ vector, vector)).reshape(len(self.table), -1)
        return np.asarray(moved[:, 1:] + moved[:, :1] * self.usual)

    def zeros(self, n_units: int) -> Self:
        empty = sparse.csr_array((n_units, self.products.shape[1]))
        return replace(super().zeros(n_units), products=empty)


def is_sparse(design: Array, n_units: int) -> bool:
    """Return whether the design is wide, and its unusual entries need less room than a table."""
    if (n_columns := design.shape[1]) < _FEWEST_SPARSE_COLUMNS:
        return False
    share = (_sample(design) != _usual_row(design)).mean()
    cells = _CELLS_PER_ENTRY * share * design.size
    return bool(share < _MOST_SPARSE_SHARE and cells < n_units * Moments.width(n_columns))


def _usual_row(design: Array) -> Array:
    return np.asarray(np.quantile(_sample(design), 0.5, axis=0, method="lower"))


def _sample(design: Array) -> Array:
    return design[:: 1 + len(design) // _SAMPLED_ROWS]
