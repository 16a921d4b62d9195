"""Scorers: fit on one set of rows, and estimate each arm's mean outcome on another.

With an outcome model mu, a row's score for an arm is its prediction there, plus a (y - mu) if the
row is in that arm. AIPW takes the inverse propensity for a, and the plug-in estimator takes zero.
"""

import math
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from cvcistats._core.criterion import Criterion
from cvcistats._core.linalg import diagonal_positions, solve
from cvcistats._core.moments import Moments
from cvcistats._core.rows import Array, Rows
from cvcistats._core.running import blocks
from cvcistats._core.units import Units, UnitSets, ratio
from cvcistats._experimental.glm import BatchedGLM
from cvcistats._experimental.weighting import RowFactors

# How many fits there were ("fits"), and how many were "aliased", "separated" or "underdetermined".
FitCounts = Counter[str]

_VANISHING_RIDGE = 1e-8
# A block of GLMs fits about this many rows in all. A row that a fit lacks costs a share of one.
_CACHED_CELLS = 80_000
_LEAST_FITTED_SHARE = 1 / 6


@dataclass(frozen=True)
class Scored:
    means: Array  # (B, R, K, subgroups, arms)
    params: Array  # (B, R, K, p) of the outcome model; p is 0 if nothing was fitted
    fit_counts: FitCounts


class Scorer(Protocol):
    @property
    def block_width(self) -> int:
        """Roughly the width of a summary. It sizes the blocks, and so fixes users' splits."""

    def summarise(self, sets: UnitSets) -> Array:
        """Return the sums (B, R, K, m) that `score` needs of each set of units."""

    def score(self, train: Array, test: Array) -> Scored:
        """Return the arm means on `test` of the model that is fitted on `train`."""

    def unit_scores(self, params: Array) -> Array:
        """Return each unit's weight and arm totals (units, G, 3) under its own coefficients."""


@dataclass(frozen=True)
class MeanScorer:
    """Weighted means, which need no fit."""

    table: Array  # (b, units, G, arms, 2): the weight, and the weighted total
    block_width: int

    def summarise(self, sets: UnitSets) -> Array:
        return sets.total(_flat(self.table))

    def score(self, train: Array, test: Array) -> Scored:
        cells = test.reshape(*test.shape[:3], *self.table.shape[2:])
        return Scored(ratio(cells[..., 1], cells[..., 0]), test[..., :0], FitCounts())

    def unit_scores(self, params: Array) -> Array:
        return np.concatenate([self.table[0, :, :, :1, 0], self.table[0, ..., 1]], axis=-1)


def _flat(table: Array) -> Array:
    return table.reshape(*table.shape[:2], -1)


@dataclass(frozen=True)
class LinearScorer:
    """An outcome model with a quadratic loss and a score linear in its coefficients."""

    moments: Moments  # (units, width)
    # (b, units, 1, 1 + 2 + 2 p): the weight, each arm's total score, and each one's slope
    scores: Array
    mean_squares: Array  # (p,) the Hessian's diagonal for a row of weight one
    origin: Array  # (p,) the coefficients at which the tables were evaluated

    @property
    def block_width(self) -> int:
        n_columns = self.moments.n_columns
        return Moments.width(n_columns) + 2 + n_columns

    def summarise(self, sets: UnitSets) -> Array:
        if len(self.scores) == 1:
            return sets.total(self._side_by_side)
        return np.concatenate(
            [sets.total(self.moments.table), sets.total(_flat(self.scores))], axis=-1
        )

    @cached_property
    def _side_by_side(self) -> Array:
        return np.hstack([self.moments.table, _flat(self.scores)[0]])

    def score(self, train: Array, test: Array) -> Scored:
        n_columns = self.moments.n_columns
        steps, counts = newton_steps(Moments(train, n_columns), self.mean_squares)
        scores = test[..., Moments.width(n_columns) :].reshape(
            *test.shape[:3], *self.scores.shape[2:]
        )
        return Scored(ratio(_moved(scores, steps), scores[..., :1]), self.origin + steps, counts)

    def unit_scores(self, params: Array) -> Array:
        scores = self.scores[0]
        return np.concatenate([scores[..., :1], _moved(scores, params - self.origin)], axis=-1)

    @property
    def slopes(self) -> Array:
        """The arm means' derivatives in the coefficients, (G * arms, p)."""
        totals = self.scores[0].sum(axis=0)
        return np.asarray(totals[:, 3:] / totals[:, :1]).reshape(-1, len(self.origin))


def newton_steps(moments: Moments, mean_squares: Array) -> tuple[Array, FitCounts]:
    """Return the step (..., p) to the least loss of each set of rows, and count the poor fits."""
    grams, floor = moments.hessian, moments.weight[..., None] * mean_squares
    underdetermined = moments.count < moments.n_columns
    if underdetermined.any():
        # The shortest solution. Dropping columns would interpolate, with no finite variance.
        grams = grams.copy()
        ridge = _VANISHING_RIDGE * floor * underdetermined[..., None]
        grams[..., diagonal_positions(moments.n_columns)[1:]] += ridge[..., 1:]
    solution = solve(grams, -moments.gradient[..., None, :], floor)
    counts = FitCounts(
        fits=underdetermined.size,
        aliased=int(solution.aliased.any(axis=-1).sum()),
        underdetermined=int(underdetermined.sum()),
    )
    return solution.values[..., 0, :], counts


def _moved(scores: Array, steps: Array) -> Array:
    slopes = scores[..., 3:].reshape(*scores.shape[:-1], 2, -1)
    return np.asarray(scores[..., 1:3] + np.einsum("...gaj,...j->...ga", slopes, steps))


@dataclass(frozen=True)
class GLMScorer:
    """An outcome model refitted by Newton's method on every training set."""

    glm: BatchedGLM
    units: Units
    factors: RowFactors

    @property
    def block_width(self) -> int:
        return self.units.count

    def summarise(self, sets: UnitSets) -> Array:
        return sets.counts()

    def score(self, train: Array, test: Array) -> Scored:
        rows, link = self.glm.rows, self.glm.criterion
        shape, n_sets = train.shape[:-1], train[..., 0].size
        train, test = train.reshape(n_sets, -1), test.reshape(n_sets, -1)
        factors = self.factors
        population, prediction, residual = map(
            np.ascontiguousarray,
            np.broadcast_arrays(factors.population, factors.prediction, factors.residual),
        )
        params = np.empty((n_sets, rows.design.shape[1]))
        per_draw, n_groups = n_sets // shape[0], rows.n_subgroups
        other_arm, offset = rows.other_arm(), rows.offset.copy()
        means, fit_counts = np.empty((n_sets, n_groups, 2)), FitCounts(fits=n_sets)
        n_fitted = len(rows) * max(np.count_nonzero(train) / train.size, _LEAST_FITTED_SHARE)
        for block in blocks(n_sets, max(1, int(_CACHED_CELLS / n_fitted))):
            part = slice(block.start, block.stop)
            fits = self.glm.fit(train[part].take(self.units.of_row, axis=1))
            params[part] = fits.params
            fit_counts.update(separated=int(fits.separated.sum()), aliased=int(fits.aliased.sum()))
            counts = test[part].take(self.units.of_row, axis=1)
            cells = np.flatnonzero(counts > 0)
            fit = cells // len(rows)
            row, counts = cells - fit * len(rows), counts.take(cells)
            at = row if len(population) == 1 else row + (fit + block.start) // per_draw * len(rows)
            with np.errstate(over="ignore", invalid="ignore"):
                own = link.mean(self.glm.predictor(fits.params).take(cells))
                other = link.mean((fits.params @ other_arm.T).take(cells) + offset.take(row))
                weights = counts * prediction.take(at)
                in_own = weights * own + counts * residual.take(at) * (rows.outcome.take(row) - own)
                group = fit if rows.subgroup is None else fit * n_groups + rows.subgroup.take(row)
                own_arm, size = 2 * group + rows.treated.take(row), len(block) * n_groups
                totals = np.bincount(own_arm, in_own, 2 * size)
                totals += np.bincount(own_arm ^ 1, weights * other, 2 * size)
            sizes = np.bincount(group, counts * population.take(at), size)
            means[part] = ratio(totals.reshape(-1, n_groups, 2), sizes.reshape(-1, n_groups, 1))
        return Scored(means.reshape(*shape, -1, 2), params.reshape(*shape, -1), fit_counts)

    def unit_scores(self, params: Array) -> Array:
        rows = self.glm.rows
        own, other = predictions(rows, self.glm.criterion, params[self.units.of_row])
        return np.asarray(score_totals(rows, own, other, self.factors, self.units)[0])


def predictions(rows: Rows, link: Criterion, params: Array) -> tuple[Array, Array]:
    """Return each row's mean in its own arm and in the other, for `params` (p,) or (n, p)."""
    own = (rows.design * params).sum(axis=1) + rows.offset
    return link.mean(own), link.mean(own - rows.sign * (rows.contrast * params).sum(axis=1))


def totals_by_arm(values: Array, rows: Rows, units: Units) -> Array:
    """Return the totals of `values` (b, n) by unit, subgroup and arm, (b, units, G, 2)."""
    cell, shape = 2 * rows.cells(units.of_row) + rows.treated, (units.count, rows.n_subgroups, 2)
    return np.reshape([np.bincount(cell, each, math.prod(shape)) for each in values], (-1, *shape))


def score_totals(rows: Rows, own: Array, other: Array, factors: RowFactors, units: Units) -> Array:
    """Return each unit's weight and its total score in each arm, (b, units, G, 3)."""
    in_own = factors.prediction * own + factors.residual * (rows.outcome - own)
    scores = totals_by_arm(in_own, rows, units)
    scores += totals_by_arm(factors.prediction * other, rows, units)[..., ::-1]
    weights = totals_by_arm(factors.population, rows, units).sum(axis=-1, keepdims=True)
    return np.concatenate([np.broadcast_to(weights, (*scores.shape[:3], 1)), scores], axis=-1)
