"""The interval that keeps its level at any observational bias. See docs/method/inference.md.

It inverts a test whose size rests on the experiment alone. The observational estimates only
decide how alpha is shared between the two tails, so a one-sided test is the experiment's own.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, get_args

import numpy as np
from scipy import special

from cvcistats._core.errors import check_choice
from cvcistats._core.rows import Array
from cvcistats._inference.variances import Variances

Alternative = Literal["two-sided", "larger", "smaller"]

# The prior's flat part, which returns the test to equal tails when the sources disagree.
_FLAT = 0.03
HIGHEST_RHO = 0.95
_RHO_MARGIN = 1.0  # standard errors
# A limit is bracketed on one grid of scores, then on finer grids, and is then interpolated.
_SCANNED = 404
_REFINED = 17
_REFINEMENTS = 3


def check_alternative(alternative: object) -> None:
    check_choice("alternative", alternative, get_args(Alternative))


def tail_area(alpha: float, alternative: Alternative) -> float:
    return alpha / 2 if alternative == "two-sided" else alpha


def limits(lower: Any, upper: Any, alternative: Alternative) -> tuple[float, float]:
    """Return the interval, open on the side that a one-sided test leaves alone."""
    return (
        -np.inf if alternative == "smaller" else float(lower),
        np.inf if alternative == "larger" else float(upper),
    )


def sided_pvalue(larger: Any, smaller: Any, alternative: Alternative) -> Array:
    """Return the alternative's p-value, given those of the two one-sided tests."""
    if alternative == "two-sided":
        return np.asarray(np.minimum(2 * np.minimum(larger, smaller), 1))
    return np.asarray(larger if alternative == "larger" else smaller)


def cautious_rho(variances: Variances) -> Array:
    """Return each source's rho, raised if it is uncertain: too low a one makes a test liberal."""
    return np.asarray(variances.rho + _RHO_MARGIN * variances.rho_error)


@dataclass(frozen=True)
class _Prior:
    """A mixture of normal densities, one for each source, and a flat part."""

    means: Array  # (..., J)
    variances: Array  # (..., J)
    shares: Array  # (..., J)

    def log_ratio(self, score: Array) -> tuple[Array, Array]:
        """Return log R and its derivative, where the likelihood ratio R is convex in the score."""
        distances = score[..., None] - self.means
        densities = np.exp(-(distances**2) / (2 * self.variances))
        densities *= self.shares / np.sqrt(2 * np.pi * self.variances)
        total = densities.sum(axis=-1) + _FLAT
        slope = score - (densities * distances / self.variances).sum(axis=-1) / total
        return np.log(total) + score**2 / 2, slope

    def other_root(self, score: Array) -> Array:
        """Return the other score with that R. From outside, Newton's method cannot overshoot."""
        height, slope = self.log_ratio(score)
        other = np.where(slope > 0, -1, 1) * (np.sqrt(2 * np.abs(height - np.log(_FLAT))) + 1e-3)
        for _ in range(60):
            value, slope = self.log_ratio(other)
            excess = value - height
            step = np.divide(excess, slope, out=np.zeros_like(excess), where=excess > 1e-13)
            other = other - step
            if not (np.abs(step) > 1e-10).any():
                break
        return np.asarray(other)


@dataclass(frozen=True)
class RobustTest:
    """The robust test.

    Its estimates may have leading axes, to test many data sets at once. If those differ in their
    variances, the last of these axes is that of the trials in `variances`.
    """

    ate_exp: Array | float
    ate_obs: Array  # (..., J)
    variances: Variances

    @property
    def se_exp(self) -> float:
        return float(self.variances.std_errors[0])

    @property
    def borrows(self) -> bool:
        return bool(self._informative.any())

    def combined(self, shares: Array) -> "RobustTest":
        """Return the test whose only source is the sources' mean, under fixed shares (J,)."""
        return RobustTest(
            self.ate_exp, (self.ate_obs @ shares)[..., None], self.variances.combined(shares)
        )

    def usual_interval(
        self, alpha: float, alternative: Alternative = "two-sided"
    ) -> tuple[float, float]:
        """Return the experiment's own t interval."""
        return limits(*self.usual_limits(alpha, alternative), alternative)

    def usual_limits(
        self, alpha: float, alternative: Alternative = "two-sided"
    ) -> tuple[Array, Array]:
        """Return that interval's limits, of which a one-sided test uses only its own."""
        error = self.variances.for_test(alternative).std_errors[0]
        margin = -special.stdtrit(self.variances.df, tail_area(alpha, alternative)) * error
        return self.ate_exp - margin, self.ate_exp + margin

    def usual_pvalue(self, value: Array | float, alternative: Alternative = "two-sided") -> Array:
        error = self.variances.for_test(alternative).std_errors[0]
        score, df = (self.ate_exp - value) / error, self.variances.df
        return sided_pvalue(special.stdtr(df, -score), special.stdtr(df, score), alternative)

    def pvalue(self, value: Array | float, alternative: Alternative = "two-sided") -> Array:
        if alternative != "two-sided" or not self.borrows:
            return self.usual_pvalue(value, alternative)
        from_exp = np.asarray((self.ate_exp - value) / self.variances.std_errors[0])
        tail = np.maximum(special.stdtr(self.variances.df, -np.abs(from_exp)), 1e-300)
        return self._pvalue(from_exp, -np.sign(from_exp) * special.ndtri(tail))

    def interval(self, alpha: float, alternative: Alternative = "two-sided") -> tuple[float, float]:
        """Return the robust interval, which if one-sided is the experiment's own."""
        if alternative != "two-sided":
            return self.usual_interval(alpha, alternative)
        return limits(*self.limits(alpha), alternative)

    def limits(self, alpha: float) -> tuple[Array, Array]:
        """Return the least and the greatest value that the two-sided test does not reject."""
        if not self.borrows:
            return self.usual_limits(alpha)
        # The flat part of the prior leaves each tail far more than a millionth of alpha.
        scores = np.linspace(-1, 1, _SCANNED) * special.ndtri(alpha * 1e-6)
        scores = np.multiply.outer(scores, np.ones(np.shape(self.ate_exp)))
        below = special.stdtrit(self.variances.df, special.ndtr(-scores[: _SCANNED // 2]))
        from_exp = np.concatenate([-below, below[::-1]])
        pvalues = self._pvalue(from_exp, scores)
        # Each limit is approached from outside, along the first axis.
        values = self.ate_exp - self.variances.std_errors[0] * from_exp
        values, pvalues = (np.stack([x, x[::-1]], axis=1) for x in (values, pvalues))
        is_accepted = pvalues >= np.minimum(alpha, pvalues.max(axis=0))
        for _ in range(_REFINEMENTS):
            values = np.linspace(*_first_crossing(values, is_accepted), _REFINED)
            pvalues = self.pvalue(values)
            is_accepted = pvalues >= alpha
        (outside, inside), (low, high) = (
            _first_crossing(x, is_accepted) for x in (values, pvalues)
        )
        share = np.divide(high - alpha, high - low, out=np.zeros_like(low), where=high > low)
        lower, upper = inside + (outside - inside) * share.clip(0, 1)
        return lower, upper

    def _pvalue(self, from_exp: Array, score: Array) -> Array:
        """Return the two-sided p-value, given the experiment's t statistic and its normal score."""
        variances, used = self.variances, self._informative.T  # the sources go last
        rho = np.where(used, cautious_rho(variances).T, 0)
        gaps = (self.ate_obs - np.asarray(self.ate_exp)[..., None]) / variances.std_errors[:1].T
        prior = _Prior(
            means=from_exp[..., None] + gaps / (1 - rho),
            variances=1 + np.where(used, self._noise.T, 0) / (1 - rho) ** 2,
            shares=used / np.maximum(used.sum(axis=-1, keepdims=True), 1),
        )
        other = prior.other_root(score)
        lower, upper = np.minimum(score, other), np.maximum(score, other)
        return np.asarray(np.minimum(special.ndtr(lower) + special.ndtr(-upper), 1))

    @cached_property
    def _noise(self) -> Array:
        """Return each source's variance given the experiment, over the experiment's variance."""
        variances = np.einsum("ii...->i...", self.variances.covariance)
        return np.asarray(variances[1:] / variances[0] - self.variances.rho**2)

    @cached_property
    def _informative(self) -> Array:
        return np.asarray((cautious_rho(self.variances) < HIGHEST_RHO) & (self._noise > 0))


def _first_crossing(values: Array, is_accepted: Array) -> tuple[Array, Array]:
    """Return the values on either side of the first acceptance along the first axis, or the end."""
    first = np.where(is_accepted.any(axis=0), is_accepted.argmax(axis=0), len(values) - 1)
    before, after = np.take_along_axis(values, np.array([np.maximum(first - 1, 0), first]), axis=0)
    return before, after
