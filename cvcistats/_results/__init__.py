"""The results of a fit. Pickles name `CVCIResults` by this module, so it stays here."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, get_args

import pandas as pd

from cvcistats._design.formulas.formula import callers_scope
from cvcistats._fitting.fit import no_rows
from cvcistats._inference.robust import Alternative
from cvcistats._report.arms import arms_table
from cvcistats._report.balance import NoCovariatesError, balance_table
from cvcistats._report.json_report import as_json
from cvcistats._report.specified import Bounds, SpecifiedTest
from cvcistats._report.summary import summarise
from cvcistats._results.coefficients import CoefficientResults
from cvcistats._results.effect import EffectResults, IntervalMethod
from cvcistats._results.figures import FigureResults
from cvcistats._results.model_data import dropped_columns_explained
from cvcistats._results.persistence import PersistentResults
from cvcistats._rivals.compare import compare


class CVCIResults(EffectResults, CoefficientResults, PersistentResults, FigureResults):
    """What `cvci`, `CVCI.fit` and `combine` return. It is not constructed directly.

    The names that begin with `ate` describe the treatment effect, and for a ratio its logarithm.
    `params` and its companions describe the coefficients of `formula_obs`, and mean what they do
    in statsmodels. With several sources they are those of the first table. A hazard ratio or a
    published result has no regression, so its only coefficient is the effect.

    Each plot takes `ax`, returns a matplotlib Figure, and never calls ``show()``.

    Parameters
    ----------
    model : CVCI
        The model that was fitted, which the result keeps as `model`.
    fit : object
        What the fit found, which only `CVCI.fit` can supply.

    Examples
    --------
    >>> from cvcistats import cvci, datasets
    >>> nsw, psid = datasets.load_lalonde()
    >>> res = cvci("re78 ~ treat + re75 + age", "re78 ~ treat + age", nsw, psid)
    >>> res.ate_obs < res.ate < res.ate_exp
    True
    >>> lower, upper = res.ate_conf_int()
    >>> (res.ate_pvalue(0) < 0.05) == (lower > 0)
    True
    >>> list(res.compare().index)
    ['experiment', 'observational', 'pooled', 'test_then_pool', 'cvci']
    """

    def __repr__(self) -> str:
        interval, scale = "", " (log scale)" if self._fit.description.is_ratio else ""
        if self._fit.test is not None:
            interval = ", robust 95% interval ({:.6g}, {:.6g})".format(*self.ate_conf_int())
        figures = f"ate={self.ate:.6g}{interval}, weight={self.weight:.3g}"
        return f"<CVCIResults{scale}: {figures}; see summary()>"

    def summary(
        self,
        alpha: float = 0.05,
        alternative: Alternative = "two-sided",
        margin: float | None = None,
        max_bias: Bounds = None,
        max_alpha: float | None = None,
    ) -> Any:
        """Summarise the settings, effects, arms, coefficients and notes.

        The first row of its table of effects is the result to report.

        Parameters
        ----------
        alpha : float, default 0.05
            The level of the test, and one minus that of the intervals.
        alternative : {"two-sided", "larger", "smaller"}, default "two-sided"
            The side of the effect's interval and p-value. "larger" tests whether the effect
            exceeds `margin`.
        margin : float, optional
            The effect under the null hypothesis, on the scale that is printed, so 1.3 for a hazard
            ratio. By default no effect.
        max_bias : float or sequence, optional
            A bound on the bias, on the scale of `ate`, so ``np.log(1.2)`` for a factor of 1.2. The
            first row is then the test of `bias_bounds`, and otherwise the robust test. Several
            bounds get a table below the robust test.
        max_alpha : float, optional
            The error rate that no bias can push that test past. It needs `max_bias`.

        Returns
        -------
        statsmodels.iolib.summary.Summary
            Print it, or call `as_html`, `as_latex` or `as_csv`.
        """
        test = self._checked(SpecifiedTest(alpha, alternative, margin, max_bias, max_alpha))
        return summarise(self._fit, self.summary_frame(alpha), test)

    def to_json(
        self,
        alpha: float = 0.05,
        alternative: Alternative = "two-sided",
        margin: float | None = None,
        max_bias: Bounds = None,
        max_alpha: float | None = None,
    ) -> str:
        """Return the figures, notes and settings as JSON, for other programs.

        Parameters
        ----------
        alpha, alternative, margin, max_bias, max_alpha : optional
            As for `summary`. The key `test` records them, with the result. They also apply to
            `effects` and `bias_bounds`. The other intervals are at 95%.

        Returns
        -------
        str
            Strict JSON with a `format_version`, in which a number that is not finite is null. It
            holds no individual's data. `cvcistats_version` is the version that made the fit, and
            `written_by` the one that made the JSON.
        """
        specified = self._checked(SpecifiedTest(alpha, alternative, margin, max_bias, max_alpha))
        inference, test = None, self._fit.test
        if self._fit.replicates is not None and test is not None:
            methods = get_args(IntervalMethod)
            inference = {
                "ate_se": self.ate_se,
                "conf_int": {method: self.ate_conf_int(0.05, method) for method in methods},
                "pvalue": {method: self.ate_pvalue(0, method) for method in methods},
                "ate_exp_se": test.se_exp,
                "ate_exp_conf_int": test.usual_interval(0.05),
                "failed_replicates": (~self._fit.replicates.succeeded).sum(),
            }
        return as_json(self._fit, self.summary_frame(), inference, specified)

    @property
    def arms(self) -> pd.DataFrame:
        """Each arm's `nobs`, `events`, and own unadjusted `estimate` and `std_err`, by source.

        The frame is indexed by source and arm, with the experiment first. It has `events` only if
        there are any to count; those of `Surv` are counted up to the horizon, without competing
        ones. An arm of under five rows shows only its size.

        The estimate is the arm's mean, risk, rate, or figure at the horizon. Under a hazard ratio
        it is the median time, with Woodruff's standard error, or NaN if that is not reached. It
        uses the sampling weights and clusters, but not the covariates, `reweight` or `censoring`.
        """
        return arms_table(self._with_arms("arms"))

    def compare(
        self, strata: str | None = None, error_prone: str | None = None, elastic: bool = False
    ) -> pd.DataFrame:
        """Set CVCI beside the other ways to combine the sources, on the same resamples.

        The rows are `experiment`, `observational`, `pooled` (for one table), `test_then_pool`, any
        that the arguments add, and `cvci`. It needs the bootstrap.

        Parameters
        ----------
        strata : str, optional
            A column of both tables. It adds the row `shrinkage`, of Rosenman et al. (2023).
        error_prone : str, optional
            A cheaper formula whose effect has the same limit in both tables. It adds the row
            `error_prone`, of Yang and Ding (2020).
        elastic : bool, default False
            Whether to add the row `elastic`, of Yang, Gao, Zeng and Wang (2023).

        Returns
        -------
        DataFrame
            Columns `estimate`, `std_err`, `ci_lower` and `ci_upper` (95%), on the scale of `ate`.
            Only the intervals of `experiment` and `cvci` hold at any bias. The other rows are
            named below the printed table, and in ``attrs["assumes_no_bias"]``. A row that cannot
            be computed is left out with a warning, and its reason is in ``attrs["omitted"]``.
        """
        by_row = self._fit.needing_rows("compare")
        with dropped_columns_explained(self._data):
            study = self._data.study("compare")
            table, columns = compare(
                self._fit, study, strata, error_prone, elastic, callers_scope()
            )
        # A saved result should be able to repeat the comparisons that were made.
        columns = list(dict.fromkeys([*by_row.columns, *columns]))
        self._fit = replace(self._fit, by_row=replace(by_row, columns=tuple(columns)))
        return table

    def balance(self, covariates: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Tabulate how far each source's covariates are from the experiment's.

        Parameters
        ----------
        covariates : str or sequence of str, optional
            The columns to compare, which need not be in any formula. Each is compared in the
            sources that have it, without its missing values. By default the formulas' covariates.

        Returns
        -------
        DataFrame
            A row for each number and each level of a factor, with `mean_exp`, `mean_obs` and
            `std_diff`: their difference over the root mean of the two variances. Under `reweight`
            it also has `mean_obs_weighted` and `std_diff_weighted`. With several sources, the
            index has the source first. Levels that fewer than five people have are pooled, and a
            table's mean is NaN if fewer than five of its rows have a value.
        """
        if covariates is not None:
            with dropped_columns_explained(self._data):
                return balance_table(self._data.study("balance of chosen columns"), covariates)
        if (curves := self._fit.curves) is None:
            return balance_table(self._data.study("balance"))
        if curves.balance is None:
            raise NoCovariatesError
        if curves.balance.empty:
            raise no_rows("balance")
        return curves.balance.copy()

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        names = {"coef": "b", "std_err": "se", "z": "t", "p_value": "p"}
        table = self.summary_frame().reindex(columns=[*names, "ci_lower", "ci_upper"])
        return table.rename(columns={**names, "ci_lower": "ci95l", "ci_upper": "ci95u"})

    @property
    def __maketables_depvar__(self) -> str:
        return str(self.model.endog_names)

    def __maketables_stat__(self, key: str) -> int | None:
        return self.nobs if key == "N" else None
