"""Least squares under a measure that is not linear, whose path needs no further scan."""

from dataclasses import dataclass, replace

import numpy as np

from cvcistats._core.criterion import Criterion
from cvcistats._core.linalg import pack, unpack
from cvcistats._core.rows import Array
from cvcistats._core.units import Draws
from cvcistats._observational.expansion import Expansion
from cvcistats._observational.objective import LocalExpansion, effect_expansion


@dataclass(frozen=True)
class TabulatedObjective:
    expansion: Expansion  # exact, and held at the free minimum
    original: Draws
    criterion: Criterion

    def at(self, points: Array) -> list[LocalExpansion]:
        expansion, n_columns = self.expansion, points.shape[1]
        hessian = unpack(expansion.equations(expansion.totals(self.original)[0])[1], n_columns)
        totals = expansion.prediction_totals(self.original)[0]
        means, slopes = totals[:, 1] / totals[:, 0], totals[:, 2:] / totals[:, :1]
        flat = np.zeros((len(means), n_columns, n_columns))
        return [
            LocalExpansion(
                params,
                float(step @ hessian @ step / 2),
                hessian @ step,
                hessian,
                *effect_expansion(
                    expansion.measure, means + slopes @ (params - expansion.origin), slopes, flat
                ),
            )
            for params, step in zip(points, points - expansion.held_at, strict=True)
        ]

    def about(self, params: Array, extra_hessian: Array) -> Expansion:
        return replace(self.expansion, held_at=params, extra_hessian=pack(extra_hessian))
