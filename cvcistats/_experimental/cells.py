"""An outcome model under `by`, whose intercepts for each subgroup's arms are absorbed.

Such a pair of a subgroup and an arm is a cell. The covariates' slopes come from their variation
within the cells, so that the work grows only as fast as the number of subgroups.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cvcistats._core.linalg import diagonal_positions, pack, solve, unit_totals, unpack
from cvcistats._core.moments import Moments
from cvcistats._core.rows import Array, Rows
from cvcistats._core.running import block_size, blocks
from cvcistats._core.units import Units, UnitSets, ratio
from cvcistats._experimental.scorers import FitCounts, Scored, newton_steps

_ROUNDING = 1e-12
_EMPTY = 1e-8  # a cell's share of the curvature


@dataclass(frozen=True)
class Cells:
    """A design, written as one row of `levels` for each cell plus the columns that vary in it."""

    rows: Rows  # on a constant and those k columns; without subgroups if `group` tells them
    group: Array | None  # (units,) each unit's subgroup, if none spans several
    levels: Array  # (2 G, p)
    covariates: Array  # (1 + k, p) which marks those columns, and is zero for the constant

    @classmethod
    def of(cls, rows: Rows, units: Units) -> "Cells":
        cell = 2 * rows.subgroups + rows.treated
        levels = np.zeros((2 * rows.n_subgroups, rows.design.shape[1]))
        levels[cell] = rows.design
        gaps = np.abs(rows.design - levels[cell]) + np.abs(rows.other_arm() - levels[cell ^ 1])
        varies = gaps.max(axis=0) > _ROUNDING * np.abs(rows.design).max(axis=0)
        covariates = np.vstack([np.zeros(len(varies)), np.eye(len(varies))[varies]])
        design = rows.design @ covariates.T + np.eye(1, len(covariates))
        narrow = replace(rows, design=design, contrast=rows.contrast @ covariates.T)
        group = np.zeros(units.count, dtype=np.intp)
        group[units.of_row] = rows.subgroups
        if (group[units.of_row] != rows.subgroups).any():
            return cls(narrow, None, levels * ~varies, covariates)
        return cls(
            replace(narrow, subgroup=None, n_subgroups=1), group, levels * ~varies, covariates
        )

    def moments(self, gradient: Array, curvature: Array, units: Units) -> Array:
        """Return each cell's gradient, and its curvature times the narrow design, by unit."""
        rows = self.rows
        values = np.column_stack([gradient, curvature[:, None] * rows.design])
        cell, n_cells = 2 * rows.cells(units.of_row) + rows.treated, 2 * rows.n_subgroups
        totals = unit_totals(values, rows.weights[None], cell, units.count * n_cells)
        return totals.reshape(1, units.count, rows.n_subgroups, -1)

    def total(self, sets: UnitSets, table: Array) -> Array:
        """Return the sums (B, R, K, G, q) of a table (b, units, G or 1, q)."""
        if self.group is not None:
            return sets.total_by(table[:, :, 0], self.group, len(self.levels) // 2)
        return sets.total(table)

    @cached_property
    def basis(self) -> Array:
        """The map from the design's coefficients to the cells' intercepts and the slopes."""
        return np.vstack([self.levels, self.covariates])

    @cached_property
    def inverse(self) -> tuple[Array, int]:
        """The map back, and the number of columns of the design that it needs."""
        solution = solve(pack(self.basis.T @ self.basis), self.basis)
        return solution.values, int((~solution.aliased).sum())


@dataclass(frozen=True)
class CellScorer:
    """The scorer of a model with a quadratic loss, as `LinearScorer` is without subgroups."""

    cells: Cells
    moments: Moments  # (units, width) of the narrow design
    # (b, units, G or 1, q): `Cells.moments`, then the scores of a `LinearScorer` on that design
    table: Array
    mean_squares: Array  # (p,)
    origin: Array  # (p,)

    @property
    def block_width(self) -> int:
        n_columns = len(self.origin)
        return Moments.width(n_columns) + (2 + n_columns) * len(self.cells.levels) // 2

    def summarise(self, sets: UnitSets) -> Array:
        by_subgroup = self.cells.total(sets, self.table)
        flat = by_subgroup.reshape(*by_subgroup.shape[:3], -1)
        return np.concatenate([sets.total(self.moments.table), flat], axis=-1)

    def score(self, train: Array, test: Array) -> Scored:
        (overall, in_cells, _), (*_, scores) = self._parts(train), self._parts(test)
        steps, is_regular = self._absorbed_steps(overall, in_cells)
        n_aliased = int(is_regular.sum()) if self.cells.inverse[1] < len(self.origin) else 0
        counts = FitCounts(fits=int(is_regular.sum()), aliased=n_aliased)
        # Where the fit is not unique, the choice among the fits depends on the design's columns.
        others = np.argwhere(~is_regular)
        for block in blocks(len(others), block_size(len(self.origin) ** 2, len(others) + 1)):
            at = tuple(others[block].T)
            moments = self._in_full(Moments(overall.table[at], overall.n_columns), in_cells[at])
            steps[at], more = newton_steps(moments, self.mean_squares)
            counts.update(more)
        return Scored(
            ratio(self._moved(scores, steps), scores[..., :1]), self.origin + steps, counts
        )

    def unit_scores(self, params: Array) -> Array:
        scores = self._unit_scores
        return np.concatenate([scores[..., :1], self._moved(scores, params - self.origin)], axis=-1)

    @property
    def slopes(self) -> Array:
        """The arm means' derivatives in the coefficients, (G * arms, p)."""
        totals = self._unit_scores.sum(axis=0)
        slopes = (totals[:, 3:] / totals[:, :1]).reshape(len(self.cells.levels), -1)
        return np.asarray(slopes[:, :1] * self.cells.levels + slopes @ self.cells.covariates)

    @property
    def _unit_scores(self) -> Array:
        n_units = self.table.shape[1]
        each = UnitSets.singly(np.arange(n_units)[None], n_units)
        return np.asarray(self.cells.total(each, self.table[..., self._first_score :])[0, 0])

    @property
    def _first_score(self) -> int:
        return 2 * (1 + self.moments.n_columns)

    def _parts(self, summaries: Array) -> tuple[Moments, Array, Array]:
        """Return the narrow design's moments, the cells' (..., 2 G, 2 + k), and the scores."""
        shape, width = summaries.shape[:-1], self.moments.table.shape[1]
        by_subgroup = summaries[..., width:].reshape(*shape, -1, self.table.shape[-1])
        in_cells, scores = np.split(by_subgroup, [self._first_score], axis=-1)
        overall = Moments(summaries[..., :width], self.moments.n_columns)
        return overall, in_cells.reshape(*shape, len(self.cells.levels), -1), scores

    def _absorbed_steps(self, overall: Moments, in_cells: Array) -> tuple[Array, Array]:
        """Return the steps in the design's coefficients, and whether each fit is unique."""
        cells, (inverse, rank) = self.cells, self.cells.inverse
        sums = in_cells[..., 1:]
        is_filled = sums[..., :1] > _EMPTY * overall.hessian[..., None, :1]
        means = in_cells / np.where(is_filled, sums[..., :1], 1)
        between = np.swapaxes(means, -1, -2) @ sums
        floor = np.maximum(
            overall.hessian[..., diagonal_positions(overall.n_columns)],
            overall.weight[..., None] * (cells.covariates @ self.mean_squares),
        )
        within = overall.hessian - pack(between[..., 1:, :])
        solution = solve(within, between[..., :1, :] - overall.gradient[..., None, :], floor)
        slopes = solution.values[..., 0, :]  # the constant is aliased with the cells
        intercepts = -means[..., 0] - np.einsum("...cj,...j->...c", means[..., 1:], slopes)
        is_regular = is_filled.all(axis=(-2, -1)) & ~solution.aliased[..., 1:].any(axis=-1)
        is_regular &= (overall.count >= len(self.origin)) & (rank == len(cells.basis) - 1)
        return np.tensordot(np.concatenate([intercepts, slopes], axis=-1), inverse, 1), is_regular

    def _in_full(self, overall: Moments, in_cells: Array) -> Moments:
        """Return the moments of the whole design."""
        levels, covariates = self.cells.levels, self.cells.covariates
        cross = levels.T @ in_cells[..., 1:] @ covariates
        hessians = (levels.T * in_cells[:, None, :, 1]) @ levels + cross + np.swapaxes(cross, 1, 2)
        hessians += covariates.T @ unpack(overall.hessian, overall.n_columns) @ covariates
        gradients = in_cells[..., 0] @ levels + overall.gradient @ covariates
        table = np.column_stack([overall.count, overall.weight, gradients, pack(hessians)])
        return Moments(table, len(self.origin))

    def _moved(self, scores: Array, steps: Array) -> Array:
        """Return the arms' total scores (..., G, 2) after these steps in the coefficients."""
        slopes = scores[..., 3:].reshape(*scores.shape[:-1], 2, -1)
        moves = np.tensordot(steps, self.cells.basis.T, 1)
        intercepts, shared = np.split(moves, [len(self.cells.levels)], axis=-1)
        moved = scores[..., 1:3] + slopes[..., 0] * intercepts.reshape(slopes.shape[:-1])
        return np.asarray(moved + np.einsum("...gaj,...j->...ga", slopes, shared))
