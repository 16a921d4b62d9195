"""A loss expanded to second order, as sums that add up over rows, folds and partitions."""

from dataclasses import dataclass

import numpy as np

from cvcistats._core.linalg import diagonal_positions, packed_size, unit_cross_products, unit_totals
from cvcistats._core.rows import Array, Rows


@dataclass(frozen=True)
class Moments:
    """Named views of an array (..., width) of such sums."""

    table: Array
    n_columns: int

    @staticmethod
    def width(n_columns: int) -> int:
        return 2 + n_columns + packed_size(n_columns)

    @property
    def count(self) -> Array:
        return self.table[..., 0]

    @property
    def weight(self) -> Array:
        return self.table[..., 1]

    @property
    def gradient(self) -> Array:
        return self.table[..., 2 : 2 + self.n_columns]

    @property
    def hessian(self) -> Array:
        return self.table[..., 2 + self.n_columns : self.width(self.n_columns)]


def unit_moments(rows: Rows, gradient: Array, curvature: Array, unit: Array, n_units: int) -> Array:
    """Return the moments (n_units, width), from each row's derivatives in its predictor."""
    n_columns = rows.design.shape[1]
    moments = Moments(np.zeros((n_units, Moments.width(n_columns))), n_columns)
    moments.count[:] = np.bincount(unit, minlength=n_units)
    moments.weight[:] = np.bincount(unit, rows.weights, minlength=n_units)
    gradient, curvature, design = rows.weights * gradient, rows.weights * curvature, rows.design
    if np.array_equal(unit, np.arange(n_units)):  # each unit is a row, so nothing is summed
        moments.gradient[:], weighted = design * gradient[:, None], design * curvature[:, None]
        for column, start in enumerate(diagonal_positions(n_columns)):
            products = moments.hessian[:, start : start + n_columns - column]
            np.multiply(weighted[:, column, None], design[:, column:], out=products)
    else:
        moments.gradient[:] = unit_totals(design, gradient[None], unit, n_units)
        unit_cross_products(design, curvature, unit, out=moments.hessian)
    return moments.table
