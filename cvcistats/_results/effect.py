"""The part of the results that describes the effect."""

from collections.abc import Sequence
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
from scipy import special

from cvcistats._combining.selection import blend
from cvcistats._core.errors import check_choice, warn
from cvcistats._fitting.fit import Fit
from cvcistats._fitting.options import check_alpha, check_value
from cvcistats._inference.bounds import UnderBound
from cvcistats._inference.robust import (
    Alternative,
    check_alternative,
    limits,
    sided_pvalue,
    tail_area,
)
from cvcistats._report import effects
from cvcistats._report.path import reported_path
from cvcistats._report.specified import SpecifiedTest
from cvcistats._report.verdicts import tipping_note

IntervalMethod = Literal["robust", "percentile", "normal"]


class EffectResults:
    _fit: Fit

    @property
    def ate(self) -> float:
        """The estimate of the effect, or for a ratio of its logarithm.

        It is ``(1 - weight) * ate_exp + weight * ate_obs``.
        """
        return float(self._fit.selection.ate[0])

    @property
    def ate_se(self) -> float:
        """The bootstrap standard error of `ate`. It says nothing of bias."""
        return float(self._replicates("ate_se").std(ddof=1))

    @property
    def ate_exp(self) -> float:
        """The estimate from the experiment alone, averaged over splits."""
        return float(self._fit.selection.ate_exp[0])

    @property
    def ate_obs(self) -> float:
        """The estimate from the observational data alone; of several sources, a weighted mean."""
        return float(self._fit.selection.obs[0])

    @property
    def lambda_(self) -> float:
        """The selected lambda, averaged over splits. It is not the share borrowed: `weight` is."""
        return float(self._fit.selection.lambda_[0])

    @property
    def weight(self) -> float:
        """The share of `ate` that comes from `ate_obs`, averaged over splits."""
        return float(self._fit.selection.weight[0])

    @property
    def nobs_exp(self) -> int:
        """The number of the experiment's rows that were used."""
        return self._fit.description.exp.n_rows

    @property
    def nobs_obs(self) -> int:
        """The number of observational rows that were used, without any of the experiment's."""
        return self._fit.description.obs.n_rows

    @property
    def nobs(self) -> int:
        """The number of rows that were used: ``nobs_exp + nobs_obs``."""
        return self.nobs_exp + self.nobs_obs

    @property
    def path(self) -> pd.DataFrame:
        """A frame of `lambda`, `weight`, `ate` and `cv`, from the experiment alone to the sources.

        The column `cv` is the cross-validation error, averaged over splits. There is a row for
        each of `lambdas` if several were given, and otherwise for each point of a fine grid.
        """
        path = reported_path(self._fit)
        return _frame(path.lambdas, path.weights, path.ate).assign(cv=path.cv)

    @property
    def splits(self) -> pd.DataFrame:
        """A frame of each split's `lambda`, `weight` and `ate`."""
        chosen = self._fit.selection
        ate = blend(chosen.exp[0], chosen.obs, chosen.weights[0])
        return _frame(chosen.lambdas[0], chosen.weights[0], ate)

    @property
    def bootstrap(self) -> pd.DataFrame:
        """A frame of each replicate's `lambda`, `weight` and `ate`, which is NaN if it failed."""
        replicates = self._fit.needing_bootstrap("bootstrap")
        return _frame(replicates.lambda_, replicates.weight, replicates.ate)

    def ate_conf_int(
        self,
        alpha: float = 0.05,
        method: IntervalMethod = "robust",
        alternative: Alternative = "two-sided",
    ) -> tuple[float, float]:
        """Return a confidence interval for the effect.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level.
        method : {"robust", "percentile", "normal"}, default "robust"
            Only the robust interval keeps its level whatever the observational bias. It is not
            centred on `ate`, and it is the only one that works with ``n_boot=0``.
        alternative : {"two-sided", "larger", "smaller"}, default "two-sided"
            "larger" gives a lower bound, and "smaller" an upper one. Use these for superiority or
            non-inferiority: one limit of the two-sided robust interval can err by all of `alpha`.

        Returns
        -------
        tuple of float
            The lower and upper limits, on the scale of `ate`. A one-sided interval has one that is
            infinite.
        """
        check_alpha(alpha)
        check_choice("method", method, get_args(IntervalMethod))
        check_alternative(alternative)
        if method == "robust":
            return self._fit.needing_test("An interval").interval(alpha, alternative)
        replicates, tail = self._replicates(f"The {method} interval"), tail_area(alpha, alternative)
        if method == "normal":
            margin = -special.ndtri(tail) * self.ate_se
            return limits(self.ate - margin, self.ate + margin, alternative)
        lower, upper = np.quantile(replicates, [tail, 1 - tail])
        return limits(lower, upper, alternative)

    def ate_pvalue(
        self,
        value: float = 0,
        method: IntervalMethod = "robust",
        alternative: Alternative = "two-sided",
    ) -> float:
        """Return the p-value that matches `ate_conf_int`.

        Parameters
        ----------
        value : float, default 0
            The effect under the null hypothesis, such as a margin of non-inferiority. It is on the
            scale of `ate`, so ``np.log(1.3)`` for a ratio of 1.3.
        method : {"robust", "percentile", "normal"}, default "robust"
            As for `ate_conf_int`. A percentile p-value is at least 1 / (n_boot + 1) a side.
        alternative : {"two-sided", "larger", "smaller"}, default "two-sided"
            "larger" tests whether the effect exceeds `value`.

        Returns
        -------
        float
            The p-value.
        """
        check_choice("method", method, get_args(IntervalMethod))
        check_alternative(alternative)
        self._check_value(value)
        if method == "robust":
            return float(self._fit.needing_test("A p-value").pvalue(float(value), alternative))
        ordered = np.sort(self._replicates(f"The {method} p-value"))
        if method == "normal":
            score = (self.ate - value) / self.ate_se
            return float(sided_pvalue(special.ndtr(-score), special.ndtr(score), alternative))
        below, least = (
            np.interp(value, ordered, np.linspace(0, 1, len(ordered))),
            1 / (len(ordered) + 1),
        )
        return float(sided_pvalue(max(below, least), max(1 - below, least), alternative))

    def effects(
        self,
        alpha: float = 0.05,
        alternative: Alternative = "two-sided",
        margin: float | None = None,
    ) -> pd.DataFrame:
        """Return the table to report: the overall effect, then each subgroup of `by`.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the robust intervals, which are not adjusted for multiplicity.
        alternative : {"two-sided", "larger", "smaller"}, default "two-sided"
            As for `ate_conf_int`.
        margin : float, optional
            The effect under the null hypothesis, on the scale that is printed, so 1.3 for a hazard
            ratio. By default no effect.

        Returns
        -------
        DataFrame
            The row "overall" and one for each subgroup, with the columns `estimate`, `ci_lower`,
            `ci_upper`, `p_value`, `estimate_exp`, `estimate_obs`, `weight` and `nobs_exp`. A ratio
            is shown as itself, not as its logarithm. A subgroup's `weight` is that of the
            observational pattern across the subgroups.
        """
        test, about = SpecifiedTest(alpha, alternative, margin), self._fit.description
        test.check_margin(about)
        return effects.effects_table(self._fit, alpha, alternative, test.null(about.is_ratio))

    @property
    def sources(self) -> pd.DataFrame:
        """A frame of each source's `nobs`, `estimate`, `std_err`, `gap` and `weight`.

        The figures are on the scale of `ate`. The gap is the estimate minus `ate_exp`, and the
        weights add up to `weight`. A published result has NaN as its `nobs`.
        """
        return effects.sources_table(self._fit)

    @property
    def rows_gained(self) -> float:
        """How many more experimental rows would give the variance at `weight`.

        It is at most the sources' own rows, unless one is published. It ignores bias and the
        choice of the weight, so it is no basis for a smaller trial: `cvcistats.planning` is.
        """
        return effects.rows_gained(self._fit)

    def bias_bounds(
        self,
        max_bias: float | Sequence[float] | None = None,
        alpha: float = 0.05,
        alternative: Alternative = "two-sided",
        value: float = 0,
        max_alpha: float | None = None,
    ) -> pd.DataFrame:
        """Return shorter intervals, which hold only if the observational bias is within a bound.

        Parameters
        ----------
        max_bias : float or sequence, optional
            The largest bias, of either sign, on the scale of `ate`. With several sources it bounds
            each. A bound that the data contradict gives a warning. By default it is a grid from 0
            to 10 of the experiment's standard errors.
        alpha, alternative : optional
            As for `ate_conf_int`.
        value : float, default 0
            The effect under the null hypothesis, on the scale of `ate`.
        max_alpha : float, optional
            The error rate that no bias, however large, can push the test past. It is one-sided or
            two-sided as `alpha` is. Without it, a wrong bound can take the error towards 1.

        Returns
        -------
        DataFrame
            Columns `max_bias`, `weight`, `estimate`, `ci_lower`, `ci_upper` and `p_value`, on the
            scale of `ate`. The weight makes the interval shortest, and is not the fit's own.
            With `max_alpha`, the estimate and the weight are the fit's `ate` and `weight`.
        """
        bounded = self._bounded(alpha, alternative, value, max_alpha)
        if max_bias is None:
            bounds = effects.default_bounds(bounded)
        else:
            bounds = effects.checked_bounds(max_bias)
            for doubt in effects.bound_doubts(self._fit, bounds):
                warn(doubt.in_full)
        return effects.bounds_table(bounded, bounds, float(value))

    def tipping_point(
        self,
        value: float = 0,
        alpha: float = 0.05,
        alternative: Alternative = "two-sided",
        max_alpha: float | None = None,
    ) -> float:
        """Return the bound on the bias up to which `bias_bounds` rejects `value`.

        Parameters
        ----------
        value, alpha, alternative, max_alpha : optional
            As for `bias_bounds`.

        Returns
        -------
        float
            The bound, on the scale of `ate`. It is inf if `value` is rejected at every bound, and
            NaN if not even at 0. Compare it with the `gap` in `sources`, which may show a larger
            bias. If it is NaN though the experiment alone rejects `value`, then the observational
            data weaken the evidence, and a warning says so.
        """
        tipping = self._bounded(alpha, alternative, value, max_alpha).tipping_point(float(value))
        own = self._fit.needing_test("tipping_point").usual_pvalue(float(value), alternative)
        if np.isnan(tipping) and own < alpha:
            warn(tipping_note(self._fit, tipping, is_significant_alone=True).in_full)
        return tipping

    def _bounded(
        self, alpha: float, alternative: Alternative, value: float, max_alpha: float | None = None
    ) -> UnderBound:
        check_alpha(alpha)
        check_alternative(alternative)
        self._check_value(value)
        return effects.bounded_bias(self._fit, alpha, alternative, max_alpha)

    def _check_value(self, value: float) -> None:
        check_value(value)
        for doubt in effects.value_doubts(self._fit, value):
            warn(doubt.in_full)

    def _replicates(self, what: str) -> Any:
        return self._fit.needing_bootstrap(what).usable().ate


def _frame(lambdas: Any, weights: Any, ate: Any) -> pd.DataFrame:
    return pd.DataFrame({"lambda": lambdas, "weight": weights, "ate": ate})
