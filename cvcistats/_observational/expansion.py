"""The observational loss and arm means, tabulated by unit so that any draw can be solved."""

from dataclasses import dataclass, replace

import numpy as np

from cvcistats._core.linalg import diagonal_positions, packed_product, solve
from cvcistats._core.measures import Measure
from cvcistats._core.moments import Moments
from cvcistats._core.rows import Array
from cvcistats._core.units import Draws, Influence, UnitSets, mean_influence
from cvcistats._observational.linear_path import LinearPath, solve_path
from cvcistats._observational.source import Effects, left_out_effects
from cvcistats._observational.unit_moments import DenseMoments


@dataclass(frozen=True, kw_only=True)
class Expansion:
    """A second-order expansion kept unit by unit, so that any resample is a weighted sum of it.

    It is exact for least squares, and one Newton step for other losses.
    """

    origin: Array  # (p,) where the tables were evaluated
    own: DenseMoments  # of the observational units
    shared: DenseMoments | None  # of the experimental units
    # (units, arms, 2 + p): the weight, the total prediction and its slope; one unit if constant
    predictions: Array
    prediction_units: str  # "exp", "obs" or "constant"
    measure: Measure
    penalty: Array  # (p,)
    held_at: Array  # (p,) the estimate, which a resample keeps where it cannot make its own
    extra_hessian: Array | float = 0.0  # packed; the constraint's share, away from the minimum
    floor: Array | float = 0.0
    # Under `by`, at `held_at`: each unit's weight and total prediction (units, G, arms, 2), and
    # the slopes of their sums (G, arms, p).
    subgroups: tuple[Array, Array] | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.own.table), len(self.origin)

    def totals(self, draws: Draws) -> Array:
        totals = self.own.total(draws.obs_counts)
        return totals if self.shared is None else totals + self.shared.of_sets(draws.exp)[:, 0, 0]

    def path(self, draws: Draws, held_out: UnitSets | None = None) -> LinearPath:
        totals, predictions = self.totals(draws), self.prediction_totals(draws)
        if held_out is not None and self.shared is not None:
            totals = totals[:, None, None] - self.shared.of_sets(held_out)
            predictions = predictions[:, None, None]
        with np.errstate(invalid="ignore"):
            predictions = predictions / predictions[..., :1]
        slopes = predictions[..., 2:]
        means = predictions[..., 1] + slopes @ (self.held_at - self.origin)
        slope = np.einsum("...a,...aj->...j", self.measure.gradient(means), slopes)
        gradient, hessian = self.equations(totals)
        effect = self.measure.effect(means)
        return solve_path(self.held_at, gradient, hessian, effect, slope, self.floor)

    def prediction_totals(self, draws: Draws) -> Array:
        if self.prediction_units == "constant":
            return self.predictions
        table = self.predictions.reshape(len(self.predictions), -1)
        totals = draws.total(table) if self.prediction_units == "exp" else draws.obs_counts @ table
        return totals.reshape(len(totals), *self.predictions.shape[1:])

    def effects(self, original: Draws) -> Effects:
        return self.effects_given(self.inverse_hessians(original)[0])

    def effects_given(self, inverse: Array) -> Effects:
        """Return the effects and influences, given the inverse Hessian of the data as given."""
        table = self.predictions[:, None]
        weights, slopes = table[..., 0], table[..., 2:].sum(axis=0)
        totals = table[..., 1] + table[..., 2:] @ (self.held_at - self.origin)
        if self.subgroups is not None:
            weights = np.concatenate([weights, self.subgroups[0][..., 0]], axis=1)
            totals = np.concatenate([totals, self.subgroups[0][..., 1]], axis=1)
            slopes = np.concatenate([slopes, self.subgroups[1]])
        is_empty = ~weights.any(axis=0)
        weights = weights + is_empty
        means = np.where(is_empty, np.nan, totals.sum(axis=0) / weights.sum(axis=0))
        effects = self.measure.effect(means)
        gradients = np.where(np.isfinite(effects)[:, None], self.measure.gradient(means), 0)
        slopes = np.einsum("ga,gaj->gj", gradients / weights.sum(axis=0), slopes)
        responses = slopes @ inverse
        found = left_out_effects(
            effects, self._influence(responses), *self._by_design(responses, inverse)
        )
        if self.prediction_units == "constant":
            return found
        of_rows = np.einsum("uga,ga->ug", mean_influence(weights, totals), gradients)
        averaging = (
            Influence(of_rows) if self.prediction_units == "exp" else Influence(0.0, of_rows)
        )
        return replace(found, influence=found.influence + averaging)

    def params_influence(self, original: Draws, slopes: Array) -> Influence:
        """Return the units' influence on linear functions `slopes` (m, p) of the coefficients."""
        return self._influence(slopes @ self.inverse_hessians(original)[0])

    def inverse_hessians(self, draws: Draws) -> Array:
        """Return the inverse (B, p, p) of the total loss's Hessian, zero in aliased columns."""
        n_columns, totals = len(self.origin), self.totals(draws)
        identity = np.broadcast_to(np.eye(n_columns), (len(totals), n_columns, n_columns))
        inverses = solve(self.equations(totals)[1], identity, self.floor).values
        return np.asarray(inverses / Moments(totals, n_columns).weight[:, None, None])

    def _influence(self, responses: Array) -> Influence:
        """Return how far each unit's gradient at the estimate moves it, along these responses."""
        parts = [self.own] if self.shared is None else [self.own, self.shared]
        shift = self.held_at - self.origin
        along = [
            (x.gradient + x.hessians_times(shift) if shift.any() else x.gradient) @ responses.T
            for x in parts
        ]
        mean = sum(x.sum(axis=0) for x in along) / sum(x.weight.sum() for x in parts)
        own, *shared = (x.weight[:, None] * mean - y for x, y in zip(parts, along, strict=True))
        return Influence(shared[0] if shared else 0.0, own)

    def _by_design(self, responses: Array, inverse: Array) -> tuple[Array, Array, Array]:
        """Return the `squares`, `hidden` and `weights` that `left_out_effects` takes."""
        squares, hidden = np.zeros((2, len(responses), len(self.own.table)))
        for index, response in enumerate(responses):
            moved = self.own.hessians_times(response)
            squares[index] = moved @ response
            hidden[index] = np.einsum("uj,uj->u", moved @ inverse, moved)
        return squares.T, hidden.T, self.own.weight

    def equations(self, totals: Array) -> tuple[Array, Array]:
        """Return the mean loss's gradient at `held_at`, and its packed Hessian."""
        n_columns = len(self.origin)
        with np.errstate(invalid="ignore"):  # a draw without weight fails as unidentified
            means = Moments(totals / Moments(totals, n_columns).weight[..., None], n_columns)
        gradient, hessian = means.gradient, means.hessian
        shift = self.held_at - self.origin
        if shift.any():
            gradient = gradient + packed_product(hessian, shift)
        hessian += self.extra_hessian
        hessian[..., diagonal_positions(n_columns)] += 2 * self.penalty
        return gradient + 2 * self.penalty * self.held_at, hessian
