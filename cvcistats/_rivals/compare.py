"""The estimators that CVCI is compared with, on the fit's own resamples."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, SupportsIndex

import numpy as np
import pandas as pd
from scipy import special

from cvcistats._core.conflicts import keywords_in_use, refuse_conflicts
from cvcistats._core.errors import CVCIError, warn
from cvcistats._core.phrases import phrase
from cvcistats._core.rows import Array, ObservationalRows
from cvcistats._core.running import one_blas_thread
from cvcistats._core.units import Draws
from cvcistats._design.formulas.formula import Scope
from cvcistats._design.study import Study
from cvcistats._experimental.estimator import ExperimentalEstimator
from cvcistats._experimental.methods import MEAN, METHODS
from cvcistats._experimental.outcome import regression
from cvcistats._experimental.weighting import Weighting
from cvcistats._fitting.fit import Fit
from cvcistats._fitting.plan import check_identified
from cvcistats._fitting.weights import make_weighting
from cvcistats._inference.bootstrap import Replicates, Resampler
from cvcistats._inference.robust import RobustTest
from cvcistats._observational.fit import fit_table
from cvcistats._rivals import designs

_ALPHA = 0.05
_LEAST_STRATA = 4
_ELASTIC_LEVELS = np.linspace(0.01, 0.99, 99)


def pool_unless_rejected(exp: Array, pooled: Array, gap_score: Array, df: Array | float) -> Array:
    """Return `pooled` where a 5% t-test finds no gap between the sources, and else `exp`."""
    return np.where(np.abs(gap_score) <= -special.stdtrit(df, _ALPHA / 2), pooled, exp)


class _Comparison(pd.DataFrame):
    """Prints a footnote. A further column would break programs that unpack the four."""

    @property
    def _footnote(self) -> str:
        names = ", ".join(self.attrs.get("assumes_no_bias", ()))
        return f"These intervals assume no bias in data_obs: {names}."

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n{self._footnote}"

    def _repr_html_(self) -> str:
        return f"{self.to_html()}\n<p>{self._footnote}</p>"

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        return copy.copy, (self.copy(),)  # a plain frame, so that no pickle names this class


@dataclass(frozen=True, kw_only=True)
class _Competitors:
    """Every series here is the estimate from the data as given, then its replicates."""

    fit: Fit
    study: Study
    replicates: Replicates
    test: RobustTest
    resampler: Resampler
    propensity: Array
    has_one_table: bool

    @cached_property
    def original(self) -> Draws:
        return Draws.original(self.resampler.units, self.resampler.sources[0].buckets)

    @cached_property
    def weighting(self) -> Weighting:
        resampler = self.resampler
        return make_weighting(
            self.study, self.propensity, resampler.units, resampler.sources[0].buckets
        )[0]

    def series(self, name: str) -> Array:
        replicates = getattr(self.replicates, name)
        selection = self.fit.selection
        point = selection.obs if name == "ate_obs" else getattr(selection, name)
        return np.append(point, np.where(self.replicates.succeeded, replicates, np.nan))

    def pooled(self) -> Array:
        return self._observational(designs.pooled_rows(self.study))

    def test_then_pool(self) -> Array:
        exp, obs = self.series("ate_exp"), self.series("ate_obs")
        gap = obs - exp
        is_mean = self.has_one_table and not self.study.exp.has_arms
        pooled = self.pooled() if is_mean else _decorrelated(exp, gap)
        chosen = pool_unless_rejected(exp, pooled, gap / _spread(gap), self.test.variances.df)
        return np.where(np.isnan(gap), np.nan, chosen)

    def elastic(self) -> Array:
        """Test, then pool, at the level that is best if the bias is the observed gap."""
        exp = self.series("ate_exp")
        gap = self.series("ate_obs") - exp
        scores = (gap / _spread(gap))[:, None]
        thresholds = -special.ndtri(_ELASTIC_LEVELS / 2)
        # Within the threshold the error is the bias, and beyond it the gap's own noise.
        lower, upper = -thresholds - scores, thresholds - scores
        pools = special.ndtr(upper) - special.ndtr(lower)
        noise = (
            1
            - pools
            + (upper * np.exp(-(upper**2) / 2) - lower * np.exp(-(lower**2) / 2))
            / np.sqrt(2 * np.pi)
        )
        best = thresholds[np.nan_to_num(scores**2 * pools + noise).argmin(axis=1)]
        chosen = np.where(np.abs(scores[:, 0]) < best, _decorrelated(exp, gap), exp)
        return np.where(np.isnan(gap), np.nan, chosen)

    def shrinkage(self, name: str, levels: tuple[object, ...]) -> Array:
        if len(levels) < _LEAST_STRATA:
            text = phrase(
                "{strata=name} has {count} levels. Shrinkage is guaranteed to beat the experiment "
                "only with {least} or more.",
                name=name,
                count=len(levels),
                least=_LEAST_STRATA,
            )
            warn(text)
        parts = [self._stratum(name, level) for level in levels]
        sizes, exp, obs = (np.array(values) for values in zip(*parts, strict=True))
        shares, gaps = sizes / sizes.sum(axis=0), exp - obs
        variances = np.array([_spread(series) ** 2 for series in exp])
        factor = np.minimum(1, variances @ shares / (shares * gaps**2).sum(axis=0))
        return np.asarray((shares * (exp - factor * gaps)).sum(axis=0))

    def error_prone(self, study: Study) -> Array:
        difference = self._experimental(study)[1] - self._observational(study.tables[0].rows)
        return _decorrelated(self.series("ate_exp"), difference)

    def _stratum(self, name: str, level: object) -> tuple[Array, Array, Array]:
        try:
            study = designs.within_stratum(self.study, name, level)
            return *self._experimental(study), self._observational(study.tables[0].rows)
        except CVCIError as error:
            raise CVCIError(f"in the stratum {name} = {level!r}: {error}") from error

    def _experimental(self, study: Study) -> tuple[Array, Array]:
        """Return the rows' total weight, and the formula's effect in the experiment."""
        units = self.resampler.units
        method, model = MEAN, None
        if study.exp.has_arms:
            check_identified(study.rows)
            # A regression alone would heed neither the propensities nor the target's weights.
            is_weighted = study.rows.observed is not None or (
                self.fit.description.settings["propensity"] is not None
                or study.spec.target == "obs"
            )
            method = METHODS["aipw" if is_weighted else "plugin"]
            model, _ = regression(study.rows, units, study.exp.reader.criterion)
        weighting = replace(self.weighting, rows=study.rows)
        experiment = ExperimentalEstimator(method, units, model, weighting, self.original)

        def on_whole(draws: Draws) -> Array:
            sizes, means = experiment.on_whole(draws)
            return np.array([sizes, study.spec.chosen_measure.effect(means)])

        sizes, estimates = self._resampled(on_whole)
        return sizes, estimates

    def _observational(self, rows: ObservationalRows) -> Array:
        resampler, criterion = self.resampler, self.study.tables[0].cohort.reader.criterion
        expansion = fit_table(
            rows, criterion, resampler.units, resampler.sources[0].buckets
        ).estimator
        return self._resampled(lambda draws: expansion.path(draws).effect)

    def _resampled(self, statistic: Callable[[Draws], Array]) -> Array:
        resampler = self.resampler
        replicates = [statistic(resampler.draw(block)[0][0]) for block in resampler.blocks]
        return np.concatenate([statistic(self.original), *replicates], axis=-1)


def _spread(series: Array) -> float:
    replicates = series[1:][np.isfinite(series[1:])]
    if not np.isfinite(series[0]) or len(replicates) < max(2, (len(series) - 1) / 2):
        raise CVCIError("it has no estimate in the data, or in most bootstrap replicates.")
    return float(replicates.std(ddof=1))


def _decorrelated(estimate: Array, control: Array) -> Array:
    """Return the estimate with the least variance, given a control whose mean is taken as 0."""
    _spread(estimate + control)
    both = np.isfinite(estimate + control)[1:]
    (_, covariance), (_, variance) = np.cov(estimate[1:][both], control[1:][both])
    return np.asarray(estimate - covariance / variance * control)


def compare(
    fit: Fit,
    study: Study,
    strata: str | None,
    error_prone: str | None,
    elastic: bool,
    scope: Scope,
) -> tuple[pd.DataFrame, list[str]]:
    """Return the table, and the columns that the arguments read."""
    replicates, test = fit.needing_bootstrap("compare"), fit.needing_test("compare")
    by_row, columns = fit.needing_rows("compare"), []
    competitors = _Competitors(
        fit=fit,
        study=study,
        replicates=replicates,
        test=test,
        resampler=by_row.resampler,
        propensity=by_row.propensity,
        has_one_table=len(study.sources) == len(study.tables) == 1,
    )
    rows: dict[str, Callable[[], Array]] = {
        "experiment": lambda: competitors.series("ate_exp"),
        "observational": lambda: competitors.series("ate_obs"),
        "pooled": competitors.pooled,
        "test_then_pool": competitors.test_then_pool,
    }
    refuse_conflicts(study.options | keywords_in_use(strata=strata, error_prone=error_prone))
    omitted = {}
    if not competitors.has_one_table:
        omitted["pooled"] = "it is defined for one table."
        del rows["pooled"]
    if elastic:
        rows["elastic"] = competitors.elastic
    # A mistake in an argument is an error; what the data cannot support only leaves a row out.
    if strata is not None:
        levels = designs.strata_levels(study, strata)
        columns.append(strata)
        rows["shrinkage"] = lambda: competitors.shrinkage(strata, levels)
    if error_prone is not None:
        cheaper = designs.with_formula(study, error_prone, scope)
        columns += cheaper.tables[0].cohort.reader.formula.columns
        rows["error_prone"] = lambda: competitors.error_prone(cheaper)
    rows["cvci"] = lambda: competitors.series("ate")

    table = {}
    for name, compute in rows.items():
        try:
            with one_blas_thread():
                series = compute()
            spread = _spread(series)
        except CVCIError as error:
            omitted[name] = str(error)
            warn(f"The row {name!r} is left out: {error}")
            continue
        if (n_failed := int(np.isnan(series).sum())) > (~replicates.succeeded).sum():
            warn(f"The row {name!r} failed in {n_failed:,} replicates, and uses the rest.")
        margin = -special.ndtri(_ALPHA / 2) * spread
        table[name] = [series[0], spread, series[0] - margin, series[0] + margin]
    table["experiment"][1:] = [test.se_exp, *test.usual_interval(_ALPHA)]
    table["cvci"][2:] = test.interval(_ALPHA)
    labels = ["estimate", "std_err", "ci_lower", "ci_upper"]
    frame = _Comparison(list(table.values()), index=list(table), columns=labels)
    frame.attrs["assumes_no_bias"] = [name for name in table if name not in ("experiment", "cvci")]
    frame.attrs["omitted"] = omitted
    return frame, columns
