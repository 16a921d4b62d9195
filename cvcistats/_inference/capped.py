"""The test under a bound whose error no bias can push past a cap. See docs/method/inference.md.

It is the experiment's own test, at a level that the observational estimate raises or lowers. The
factor averages 1 when the bias is at its bound, and never exceeds max_alpha / alpha.
"""

from dataclasses import dataclass, fields
from functools import cache
from numbers import Real

import numpy as np
from scipy import special

from cvcistats._core.errors import Message
from cvcistats._core.rows import Array
from cvcistats._inference.bounds import BoundedBias, UnderBound
from cvcistats._inference.robust import HIGHEST_RHO, cautious_rho, sided_pvalue, tail_area

_STEEPNESS = 2.5  # of the factor's logarithm, in the source's score
_FLOORS = np.linspace(1, 0.5, 51)
_DESIGN_POWER = 0.8
_NEAR_TIE = 1e-3  # in power
_MEAN_SCORES = np.linspace(-4, 8, 601)
_SCORES = np.linspace(-10, 14, 481)
_BISECTIONS = 50

_NOT_A_CAP = Message(
    "{max_alpha} is the error rate that no bias can push the test past, so it must be a number "
    "from {alpha}, which is {level:g}, to below 1, not {cap!r}.",
    "For a cap of 10%, use {max_alpha=0.1}.",
)
_CAP_WITHOUT_BOUND = Message(
    "{max_alpha} caps the error of a test that assumes a bound on the bias, but there is no bound.",
    "Give {max_bias} too, which may be 0.",
)


def check_cap(max_alpha: object, alpha: float, has_bound: bool = True) -> None:
    """Refuse a `max_alpha` that is given, but cannot cap a test at the level `alpha`."""
    if max_alpha is None:
        return
    if not has_bound:
        raise _CAP_WITHOUT_BOUND.error()
    if not (isinstance(max_alpha, Real) and alpha <= float(max_alpha) < 1):
        raise _NOT_A_CAP.error(level=alpha, cap=max_alpha)


def with_cap(
    test: BoundedBias, max_alpha: float | None, ate: Array | float = np.nan, weight: float = np.nan
) -> UnderBound:
    """Return the test that `max_alpha` names, which without one is the bounded test itself."""
    if max_alpha is None:
        return test
    shared = {field.name: getattr(test, field.name) for field in fields(UnderBound)}
    return CappedTest(**shared, ceiling=float(max_alpha) / test.alpha, ate=ate, weight=weight)


@dataclass(frozen=True, kw_only=True)
class CappedTest(UnderBound):
    """The capped test. It has no estimate of its own, and shows the fit's `ate` and `weight`."""

    ceiling: float  # max_alpha / alpha
    ate: Array | float
    weight: float

    def estimates(self, bounds: Array) -> tuple[Array, Array]:
        return np.full(np.shape(bounds), self.ate), np.full(np.shape(bounds), self.weight)

    def limits(self, bounds: Array) -> tuple[Array, Array]:
        return self._limit(bounds, 1), self._limit(bounds, -1)

    def pvalues(self, bounds: Array, value: float) -> Array:
        larger, smaller = (self._pvalues(bounds, value, side) for side in (1, -1))
        return sided_pvalue(larger, smaller, self.alternative)

    @property
    def rho(self) -> Array:
        """Return the multiple of the experiment's estimate that the source's estimate repeats."""
        return np.asarray(cautious_rho(self.variances)[0])

    def factors(self, bounds: Array, evidence: Array) -> Array:
        """Return what multiplies the level, given the source's evidence for the alternative.

        That is its distance from the null value, less `rho` times the experiment's. Under the
        null hypothesis it is independent of the experiment, and its mean is the bias.
        """
        signal, noise = self._signal_and_noise()
        scores = special.ndtri(special.stdtr(self.variances.obs_df[0], (evidence - bounds) / noise))
        floors, offsets = self._rule((signal - bounds) / noise)
        return np.where(floors < 1, _factors(scores, floors, offsets, self.ceiling), 1.0)

    def borrows(self, bounds: Array) -> Array:
        """Return whether the source can move the level. If not, the test is the experiment's."""
        signal, noise = self._signal_and_noise()
        return np.asarray(self._rule((signal - bounds) / noise)[0] < 1)

    def _rule(self, mean_scores: Array) -> tuple[Array, Array]:
        """Return the factor's floor and offset. A floor of 1 means that nothing is borrowed."""
        rule = np.searchsorted(_MEAN_SCORES[:-1], mean_scores)
        floors, offsets = _best_rules(tail_area(self.alpha, self.alternative), self.ceiling)
        return np.where(self.rho < HIGHEST_RHO, floors[rule], 1.0), offsets[rule]

    def _signal_and_noise(self) -> tuple[Array, Array]:
        """Return the evidence's mean at the design effect without bias, and its spread."""
        (in_exp, _), (shared, in_obs) = self.variances.covariance
        effect = _design_effect(tail_area(self.alpha, self.alternative)) * np.sqrt(in_exp)
        noise = np.sqrt(np.maximum(in_obs - shared**2 / in_exp, 1e-16 * in_exp))
        return (1 - self.rho) * effect, noise

    def _scanned_bounds(self) -> Array:
        """The p-value rises with the bound until the rule changes, so each rule's end is a peak."""
        signal, noise = self._signal_and_noise()
        ends = signal - noise * (_MEAN_SCORES[:-1] + 1e-9)
        return np.union1d(super()._scanned_bounds(), ends[ends > 0])

    def _pvalues(self, bounds: Array, value: Array | float, side: int) -> Array:
        """Return the one-sided p-values, where `side` is 1 for "larger" and -1 for "smaller"."""
        exp, obs = side * (self.exp - value), side * (self.obs - value)
        own = special.stdtr(self.variances.df, -exp / self.se_exp)
        return np.asarray(np.minimum(own / self.factors(bounds, obs - self.rho * exp), 1))

    def _limit(self, bounds: Array, side: int) -> Array:
        """Return a limit, which lies between the experiment's own at the floor and at the cap."""
        tail = tail_area(self.alpha, self.alternative)
        outside, inside = (
            self.exp + side * self.se_exp * special.stdtrit(self.variances.df, factor * tail)
            for factor in (_FLOORS[-1], self.ceiling)
        )
        for _ in range(_BISECTIONS):
            middle = (outside + inside) / 2
            is_out = self._pvalues(bounds, middle, side) < tail
            outside, inside = np.where(is_out, middle, outside), np.where(is_out, inside, middle)
        return np.asarray(outside)


def _design_effect(tail: float) -> float:
    """Return the effect, in standard errors, at which the experiment alone has 80% power."""
    return float(special.ndtri(_DESIGN_POWER) - special.ndtri(tail))


def _factors(scores: Array, floors: Array, offsets: Array, ceiling: float) -> Array:
    return np.asarray(
        np.exp(np.clip(offsets + _STEEPNESS * scores, np.log(floors), np.log(ceiling)))
    )


def _offsets(ceiling: float) -> Array:
    """Return, for each floor, the offset at which a standard normal score's factor averages 1."""
    lower, upper = np.full((2, len(_FLOORS)), [[-30], [30]], dtype=float)
    for _ in range(_BISECTIONS):
        middle = (lower + upper) / 2
        start, end = ((np.log(x) - middle) / _STEEPNESS for x in (_FLOORS, ceiling))
        between = special.ndtr(end - _STEEPNESS) - special.ndtr(start - _STEEPNESS)
        mean = _FLOORS * special.ndtr(start) + ceiling * special.ndtr(-end)
        mean += np.exp(middle + _STEEPNESS**2 / 2) * between
        lower, upper = np.where(mean < 1, middle, lower), np.where(mean < 1, upper, middle)
    return np.asarray(lower)


@cache
def _best_rules(tail: float, ceiling: float) -> tuple[Array, Array]:
    """Return the floor and offset with the most power, at each mean of the source's score.

    Of near ties it takes the highest floor, which loses least if the source points the wrong way.
    """
    offsets = _offsets(ceiling)
    levels = tail * _factors(_SCORES[:, None], _FLOORS, offsets, ceiling)
    densities = special.softmax(-((_SCORES - _MEAN_SCORES[:, None]) ** 2) / 2, axis=1)
    powers = densities @ special.ndtr(_design_effect(tail) + special.ndtri(levels))
    best = (powers >= powers.max(axis=1, keepdims=True) - _NEAR_TIE).argmax(axis=1)
    return _FLOORS[best], offsets[best]
