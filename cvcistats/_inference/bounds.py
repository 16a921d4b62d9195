"""Intervals and tests that assume a bound on the observational bias. See docs/method/inference.md.

The weight is the one that makes the interval shortest. It depends on the variances and the bound,
never on the estimates, which is why the level holds (Armstrong and Kolesár 2018).
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cache
from typing import Self

import numpy as np
from scipy import special

from cvcistats._core.rows import Array
from cvcistats._inference.robust import Alternative, RobustTest, tail_area
from cvcistats._inference.variances import Variances

_GRID = np.linspace(0, 1, 33)
_WEIGHT_REFINEMENTS = 7
_BOUND_REFINEMENTS = 4
_BISECTIONS = 45
# Bounds at which a tipping point is first looked for, in experimental standard errors.
_SCANNED = np.append(0, np.geomspace(1e-3, 1e5, 200))


def folded_quantile(shift: Array, df: Array | float, alpha: float) -> Array:
    """Return the 1 - alpha quantile of |shift + t|."""
    lower, upper = (shift - special.stdtrit(df, tail) for tail in (alpha, alpha / 2))
    for _ in range(_BISECTIONS):
        middle = (lower + upper) / 2
        is_low = special.stdtr(df, shift - middle) + special.stdtr(df, -shift - middle) > alpha
        lower, upper = np.where(is_low, middle, lower), np.where(is_low, upper, middle)
    return np.asarray(upper)


@cache
def _quantile_excess(alpha: float) -> tuple[Array, Array]:
    """Return a grid of shifts, and by how much the normal `folded_quantile` exceeds each."""
    shifts = np.append(0, np.geomspace(1e-4, 5, 600))
    return shifts, folded_quantile(shifts, np.inf, alpha) - shifts


@dataclass(frozen=True, kw_only=True)
class UnderBound(ABC):
    """A test whose level holds while the bias of one observational estimate is within a bound.

    Its methods take an array of bounds. To test many trials at once, give the estimates, the
    variances and the bounds a last axis for the trials.
    """

    exp: Array | float
    obs: Array | float
    variances: Variances
    alpha: float
    alternative: Alternative

    @abstractmethod
    def estimates(self, bounds: Array) -> tuple[Array, Array]:
        """Return the estimates to show beside the intervals, and the source's weight in each."""

    @abstractmethod
    def limits(self, bounds: Array) -> tuple[Array, Array]:
        """Return the lower and upper limits, of which a one-sided test uses only its own."""

    @abstractmethod
    def pvalues(self, bounds: Array, value: float) -> Array:
        """Return the p-values against the null hypothesis that the effect is `value`."""

    def two_sided(self) -> Self:
        """Return the two-sided test that has this one's level in each tail."""
        alpha = 2 * tail_area(self.alpha, self.alternative)
        return replace(self, alpha=alpha, alternative="two-sided")

    def tipping_point(self, value: float) -> float:
        """Return the bound up to which `value` is rejected: inf for all, and NaN for none."""
        bounds = self._scanned_bounds()
        for refinement in range(_BOUND_REFINEMENTS + 1):
            is_rejected = self.pvalues(bounds, value) < self.alpha
            if refinement == 0 and (is_rejected.all() or not is_rejected[0]):
                return np.inf if is_rejected[0] else np.nan
            first = max(int(np.append(is_rejected[:-1], False).argmin()), 1)
            bounds = bounds[first - 1] + (bounds[first] - bounds[first - 1]) * _GRID
        return float(bounds[0])

    def _scanned_bounds(self) -> Array:
        return np.asarray(_SCANNED * self.se_exp)

    @property
    def se_exp(self) -> Array:
        """Return the standard error that the experiment's own test of this alternative uses."""
        return np.asarray(np.sqrt(self.variances.for_test(self.alternative).covariance[0, 0]))

    @property
    def gap(self) -> tuple[float, float]:
        """Return the observational estimate minus the experiment's, and its standard error."""
        return float(self.obs - self.exp), self.variances.gap_error

    @property
    def least_plausible_bound(self) -> float:
        """Return the least bound that the gap does not contradict, at the two-sided 5% level."""
        gap, se = self.gap
        return max(0.0, abs(gap) + float(special.stdtrit(self.variances.df, 0.025)) * se)


@dataclass(frozen=True, kw_only=True)
class BoundedBias(UnderBound):
    """The test of a weighted mean of the two estimates, which allows for its largest bias."""

    most_weight: float = 1.0

    @classmethod
    def of(cls, test: RobustTest, alpha: float, alternative: Alternative) -> "BoundedBias":
        """Return the test of the sources' mean by precision, whose bias is within their bound."""
        precisions = 1 / np.maximum(test.variances.std_errors[1:] / test.se_exp, 1e-8) ** 2
        shares = precisions / precisions.sum()
        return cls(
            exp=float(test.ate_exp),
            obs=float(test.ate_obs @ shares),
            variances=test.variances.combined(shares),
            alpha=alpha,
            alternative=alternative,
        )

    def weights(self, bounds: Array) -> Array:
        """Return the best weights. The length is convex, so each grid brackets its minimum."""
        if not np.isfinite(bounds).any():
            return np.zeros(np.shape(bounds))
        finite = np.where(np.isfinite(bounds), bounds, 0)
        lower, width = np.zeros_like(finite), self.most_weight
        for _ in range(_WEIGHT_REFINEMENTS):
            grid = np.minimum(np.add.outer(width * _GRID, lower), self.most_weight)
            best = np.take_along_axis(grid, self._length(grid, finite).argmin(0)[None], 0)[0]
            lower, width = np.maximum(best - width * _GRID[1], 0), 2 * width * _GRID[1]
        return np.where(np.isfinite(bounds), best, 0.0)

    def estimates(self, bounds: Array) -> tuple[Array, Array]:
        weights = self.weights(bounds)
        return np.asarray((1 - weights) * self.exp + weights * self.obs), weights

    def limits(self, bounds: Array) -> tuple[Array, Array]:
        estimates, weights = self.estimates(bounds)
        margins = self.margins(bounds, weights)
        return estimates - margins, estimates + margins

    def margins(self, bounds: Array, weights: Array) -> Array:
        """Return the distances from the estimate to a limit of the interval."""
        (spread, df), bias = self.spread(weights), weights * np.where(weights > 0, bounds, 0)
        if self.alternative == "two-sided":
            return np.asarray(spread * folded_quantile(bias / spread, df, self.alpha))
        return np.asarray(bias - spread * special.stdtrit(df, self.alpha))

    def pvalues(self, bounds: Array, value: float) -> Array:
        estimates, weights = self.estimates(bounds)
        (spread, df), bias = self.spread(weights), weights * np.where(weights > 0, bounds, 0)
        distance = estimates - value
        if self.alternative != "two-sided":
            distance = distance if self.alternative == "larger" else -distance
            return np.asarray(special.stdtr(df, (bias - distance) / spread))
        tails = (special.stdtr(df, (side * bias - np.abs(distance)) / spread) for side in (1, -1))
        return np.asarray(np.minimum(sum(tails), 1))

    def spread(self, weights: Array) -> tuple[Array, Array]:
        """Return the estimate's standard error, and Satterthwaite's degrees of freedom."""
        variances = self.variances.for_test(self.alternative)
        (rho,), in_exp, in_obs = variances.rho, *variances.covariance[[0, 1], [0, 1]]
        shared = in_exp * (1 - weights + weights * rho) ** 2
        own = weights**2 * np.maximum(in_obs - rho**2 * in_exp, 1e-16 * in_exp)
        inverse_df = (shared**2 / variances.df + own**2 / variances.obs_df[0]) / (shared + own) ** 2
        return np.sqrt(shared + own), 1 / np.maximum(inverse_df, 1e-12)

    def _length(self, weights: Array, bounds: Array) -> Array:
        """Return `margins` quickly, from a normal quantile and the first term of Student's."""
        (spread, df), bias = self.spread(weights), weights * bounds
        if self.alternative == "two-sided":
            quantile = np.interp(bias / spread, *_quantile_excess(self.alpha))
        else:
            quantile = np.asarray(-special.ndtri(self.alpha))
        return np.asarray(bias + spread * (quantile + (quantile**3 + quantile) / (4 * df)))
