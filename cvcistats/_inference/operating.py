"""How each test and estimate would behave in a trial that is being planned."""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy import special, stats

from cvcistats._combining.selection import FoldEstimates, select
from cvcistats._core.rows import Array
from cvcistats._inference.bounds import BoundedBias, UnderBound
from cvcistats._inference.capped import CappedTest, with_cap
from cvcistats._inference.planned_arms import Arm, Spreads, inefficiency
from cvcistats._inference.planned_variances import Cells
from cvcistats._inference.robust import Alternative, RobustTest, tail_area
from cvcistats._inference.variances import Variances

_NORMAL = special.ndtri((np.arange(400) + 0.5) / 400)
_NORMAL /= _NORMAL.std()
# This grid of standard errors is fine where the answers change, and ends where they no longer do.
_GRID = np.sinh(np.linspace(-4.5, 4.5, 91))
_GAP = np.array([-1, 1])
_N_TRIALS = 2**14
_N_FOLDS = 5
_N_SPLITS = 2000
_BISECTIONS = 30


@dataclass(frozen=True, kw_only=True)
class PlannedTrial:
    effect: float
    sd: tuple[float, float]  # of the treated and the controls
    n_exp: float
    n_obs: float
    external: str
    share_treated: float
    r2: float
    max_bias: float | None
    max_alpha: float | None
    alpha: float
    alternative: Alternative

    @cached_property
    def covariance(self) -> Array:
        """Return the true covariance of the experiment's estimate and the source's."""
        return self._cells.covariance(self._dispersions)

    def planned_power(self) -> float:
        """Return the power, without bias, of the test that the protocol would name."""
        return float(self._rejections(self._bound, np.zeros(1), self.effect)[0])

    def characteristics(self, biases: Array) -> dict[str, dict[str, Array]]:
        """Return each method's error rates and precision at these biases."""
        alone = {k: x.repeat(len(biases)) for k, x in self._under_bound(np.inf, biases[:1]).items()}
        found = {"experiment": alone, "robust": alone}
        if self.n_obs:
            found["robust"] = alone | self._robust(biases, alone["power"][0])
        if self.max_bias is not None:
            found["bounded"] = self._under_bound(self._bound, biases)
            if self.max_alpha is not None:  # the capped test is shown with the usual estimate
                found["bounded"] |= {name: found["robust"][name] for name in ("bias", "rmse")}
        return found

    @property
    def _bound(self) -> float:
        """Return the bound that is tested. The experiment alone has an infinite one."""
        return np.inf if self.max_bias is None or not self.n_obs else float(self.max_bias)

    @cached_property
    def _cells(self) -> Cells:
        shares, n_obs = np.array([self.share_treated, 1 - self.share_treated]), self.n_obs or 1
        own = n_obs if self.external == "controls" else n_obs * shares
        return Cells(np.append(self.n_exp * shares, own))

    @property
    def _dispersions(self) -> Array:
        return np.asarray(np.square(self.sd)[self._cells.arms] * (1 - self.r2))

    @cached_property
    def _variances(self) -> Variances:
        """Return those that the tests would use, on average."""
        return self._cells.expected(self._dispersions)

    def _test(self, bound: float, exp: Any, obs: Any, variances: Variances) -> UnderBound:
        test = BoundedBias(
            exp=exp, obs=obs, variances=variances, alpha=self.alpha, alternative=self.alternative
        )
        return with_cap(test, self.max_alpha if np.isfinite(bound) else None)

    def _under_bound(self, bound: float, biases: Array) -> dict[str, Array]:
        test = self._test(bound, 0.0, 0.0, self._variances)
        weight = test.estimates(np.asarray(bound))[1]
        shares = np.array([1 - weight, weight])
        grid, gaps = self._gaps(biases)
        lower, upper = replace(test.two_sided(), obs=grid).limits(np.asarray(bound))
        return {
            "type_1_error": self._rejections(bound, biases, 0),
            "power": self._rejections(bound, biases, self.effect),
            "bias": weight * biases + 0.0,
            "rmse": np.hypot(weight * biases, np.sqrt(shares @ self.covariance @ shares)),
            "coverage": 1 - self._if_normal(test.two_sided(), bound, biases, 0),
            "length": np.interp(gaps, grid, upper - lower).mean(axis=1),
        }

    def _rejections(self, bound: float, biases: Array, effect: float) -> Array:
        """Return the chances of rejecting, when the truth is `effect` beyond the null value."""
        if not isinstance(self.sd, Spreads):
            test = self._test(bound, 0.0, 0.0, self._variances)
            return self._if_normal(test, bound, biases, effect)
        treated, controls = self.sd.arms
        arms = treated.moved(effect - self.effect), controls
        n_cells = len(self._cells.sizes) if np.isfinite(bound) else 2
        (exp, obs), variances = self._possible_trials(arms, n_cells)
        # Biases take the first axis and trials the last. A trial that fails does not reject.
        test = self._test(bound, effect + exp, effect + obs + biases[:, None], variances)
        pvalues = test.pvalues(np.full(len(exp), bound), 0.0)
        return np.asarray(np.count_nonzero(pvalues < self.alpha, axis=1) / _N_TRIALS)

    def _possible_trials(self, arms: tuple[Arm, Arm], n_drawn: int) -> tuple[Array, Variances]:
        """Return the errors (2, trials) and variances of equally likely trials that can be fitted.

        Only the first `n_drawn` cells vary, so that a source which is not used cannot fail.
        """
        n_treated = round(self._cells.sizes[0])
        sizes = np.append([n_treated, self.n_exp - n_treated], self._cells.sizes[2:])
        cells = Cells(np.maximum(sizes.round(), 2))
        errors, dispersions = np.zeros((len(sizes), _N_TRIALS)), np.ones((len(sizes), _N_TRIALS))
        for cell, arm in enumerate(cells.arms[:n_drawn]):
            errors[cell], dispersions[cell] = arms[arm].results(
                int(cells.sizes[cell]), _quantiles()[cell::4]
            )
        fits = np.isfinite(errors).all(axis=0) & dispersions[:2].any(axis=0)
        dispersions = np.maximum(dispersions[:, fits], 1e-12 * self._dispersions.min())
        factors = (1 - self.r2) * inefficiency(arms, cells.sizes[:2])[cells.arms, None]
        return cells.signs @ (errors[:, fits] * factors**0.5), cells.estimated(
            dispersions * factors
        )

    def _if_normal(self, test: UnderBound, bound: float, biases: Array, effect: float) -> Array:
        """Return the chances of rejecting, if the estimates are normal."""
        sides = {"larger": [1], "smaller": [-1], "two-sided": [1, -1]}[test.alternative]
        chance = _capped_beyond if isinstance(test, CappedTest) else _bounded_beyond
        given = test, np.asarray(bound), self.covariance
        return np.asarray(sum(chance(*given, side * biases, side * effect) for side in sides))

    def _gaps(self, biases: Array) -> tuple[Array, Array]:
        """Return a grid of gaps, obs - exp, and equally likely gaps at each bias."""
        gap_se = np.sqrt(_GAP @ self.covariance @ _GAP)
        grid = _GRID * max(np.sqrt(self.covariance[0, 0]), gap_se)
        return grid, biases[:, None] + gap_se * _NORMAL

    def _robust(self, biases: Array, power_alone: float) -> dict[str, Array]:
        """Return the robust test's figures, which depend on the data only through obs - exp."""
        (grid, gaps), variance = self._gaps(biases), self.covariance[0, 0]
        level = 2 * tail_area(self.alpha, self.alternative)
        distances = grid[len(grid) // 2 :]
        lower, upper = RobustTest(0 * distances, distances[:, None], self._variances).limits(level)
        # This much of the experiment's error moves with each standard error of the gap.
        slope = self.covariance[0] @ _GAP / np.sqrt(_GAP @ self.covariance @ _GAP)
        weights = np.interp(gaps, grid, _selected_weights(grid / np.sqrt(variance)), 0, 0)
        errors = slope * _NORMAL + gaps * weights
        found = {
            "bias": errors.mean(axis=1).round(12) + 0.0,
            "rmse": np.sqrt((errors**2).mean(axis=1) + variance - slope**2),
            "length": np.interp(np.abs(gaps), distances, upper - lower).mean(axis=1),
        }
        if self.alternative == "two-sided":
            found["power"] = self._robust_power(biases, power_alone)
        return found

    def _robust_power(self, biases: Array, power_alone: float) -> Array:
        """Return its two-sided power, averaged over the source's own part, which sets the tails."""
        variances, se, (rho,) = self._variances, self._variances.std_errors[0], self._variances.rho
        noise = np.sqrt(variances.covariance[1, 1] - rho**2 * se**2)
        added = _GRID * max(se * (1 - rho), noise)
        inside = np.zeros((2, len(added)))
        outside = inside + np.array([[1], [-1]]) * special.stdtrit(variances.df, self.alpha * 1e-6)
        for _ in range(_BISECTIONS):
            middle = (inside + outside) / 2
            test = RobustTest(se * middle, (added + rho * se * middle)[..., None], variances)
            is_inside = test.pvalue(0.0) > self.alpha
            inside, outside = (
                np.where(is_inside, middle, inside),
                np.where(is_inside, outside, middle),
            )
        # The shift that gives the experiment its planned power allows for pooling and the outcome.
        shifts, limit = (
            np.linspace(0, 8, 321),
            -float(special.stdtrit(variances.df, self.alpha / 2)),
        )
        powers = _beyond(limit, variances.df, np.array([shifts, -shifts])).sum(axis=0)
        shift = np.copysign(np.interp(power_alone, powers, shifts), self.effect)
        given = _beyond(-inside[0], variances.df, -shift) + _beyond(inside[1], variances.df, shift)
        drawn = (biases + (1 - rho) * self.effect)[:, None] + noise * _NORMAL
        return np.asarray(np.interp(drawn, added, given).mean(axis=1))


def _beyond(limit: Array | float, df: Array | float, shift: Array | float) -> Array:
    """Return the chance that a t statistic exceeds the limit."""
    chance = stats.nct.sf(limit, df, np.clip(shift, -30, 1e4))
    return np.where(np.isnan(chance), special.ndtr(shift - limit), chance)


def _bounded_beyond(
    test: Any, bound: Array, covariance: Array, biases: Array, effect: float
) -> Array:
    """Return the chance that the bounded test rejects upwards."""
    weight = test.weights(bound)
    shares = np.array([1 - weight, weight])
    spread, df = np.sqrt(shares @ covariance @ shares), test.spread(weight)[1]
    return _beyond(test.margins(bound, weight) / spread, df, (effect + weight * biases) / spread)


def _capped_beyond(
    test: Any, bound: Array, covariance: Array, biases: Array, effect: float
) -> Array:
    """Return the chance that the capped test rejects upwards, over the source's evidence."""
    shares, df = np.array([-test.rho, 1]), test.variances.df
    noise = np.sqrt(shares @ covariance @ shares)
    evidence = (biases + (1 - test.rho) * effect)[:, None] + noise * _NORMAL
    levels = tail_area(test.alpha, test.alternative) * test.factors(bound, evidence)
    # Pooling misstates rho, which leaves the evidence a little correlated with the experiment.
    slope = covariance[0] @ shares / noise
    spread = np.sqrt(covariance[0, 0] - slope**2)
    limits = -special.stdtrit(df, levels) * test.se_exp
    return np.asarray(
        _beyond(limits / spread, df, (effect + slope * _NORMAL) / spread).mean(axis=1)
    )


@cache
def _quantiles() -> Array:
    """Return two for each of four cells. Sobol's points fill the cube evenly, and need no seed."""
    return np.asarray(stats.qmc.Sobol(8, scramble=False).random(_N_TRIALS).T + 0.5 / _N_TRIALS)


def _selected_weights(gaps: Array) -> Array:
    """Return the mean cross-validated weight at each gap, in experimental standard errors."""
    noise = np.random.default_rng(0).normal(0, np.sqrt(_N_FOLDS), (1, _N_SPLITS, _N_FOLDS))
    noise -= noise.mean(axis=2, keepdims=True)
    ones = np.ones((len(gaps), 1))
    estimates = FoldEstimates(
        held_out=noise,
        training=-noise / (_N_FOLDS - 1),
        exp=np.zeros((len(gaps), _N_SPLITS)),
        obs=gaps[:, None],
        curvature=ones,
        fold_obs=gaps[:, None, None],
        fold_curvature=ones[..., None],
    )
    return select(estimates, None, None).weight
