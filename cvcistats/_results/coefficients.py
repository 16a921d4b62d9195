"""The half of the results that a statsmodels regression also has."""

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults

from cvcistats._core.errors import CVCIError, Message
from cvcistats._core.rows import Array
from cvcistats._core.running import one_blas_thread
from cvcistats._design.prediction import Predictor
from cvcistats._design.tables.frames import row_labels, to_frame
from cvcistats._design.tables.outcomes import read_outcome
from cvcistats._fitting.fit import Fit, no_rows
from cvcistats._fitting.options import check_alpha, check_lambdas
from cvcistats._fitting.sources import fit_source
from cvcistats._fitting.weights import make_weighting
from cvcistats._results.model_data import ModelData


class CoefficientResults:
    _fit: Fit
    _data: ModelData

    @property
    def params(self) -> "pd.Series[float]":
        """The coefficients of `formula_obs` whose effect is `ate`. Aliased terms are left out."""
        return pd.Series(
            self._fit.coefficients.reported(self._fit.coefficients.values),
            self._fit.coefficients.names,
        )

    @property
    def bse(self) -> "pd.Series[float]":
        """The bootstrap standard errors of `params`."""
        return pd.Series(np.sqrt(np.diag(self.cov_params())), self._fit.coefficients.names)

    @property
    def tvalues(self) -> "pd.Series[float]":
        """The ratios of `params` to `bse`."""
        return self.params / self.bse

    @property
    def pvalues(self) -> "pd.Series[float]":
        """The two-sided normal p-values of `tvalues`. For the effect, use `ate_pvalue`."""
        return pd.Series(self._as_statsmodels().pvalues, self._fit.coefficients.names)

    def cov_params(self) -> pd.DataFrame:
        """Return the bootstrap covariance of `params`, with lambda chosen anew in each replicate.

        Returns
        -------
        DataFrame
            A row and a column for each coefficient.
        """
        fit = self._fit
        replicates = fit.needing_bootstrap("A standard error").usable()
        covariance = np.atleast_2d(
            np.cov(fit.coefficients.reported(replicates.params), rowvar=False)
        )
        return pd.DataFrame(covariance, fit.coefficients.names, fit.coefficients.names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return normal intervals for `params`.

        They ignore the observational bias. For the effect, use `ate_conf_int`.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level.

        Returns
        -------
        DataFrame
            The lower limits in column 0 and the upper in column 1.
        """
        check_alpha(alpha)
        return pd.DataFrame(self._as_statsmodels().conf_int(alpha), self._fit.coefficients.names)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate `params`, with their bootstrap standard errors and normal tests.

        Parameters
        ----------
        alpha : float, default 0.05
            One minus the level of the intervals.

        Returns
        -------
        DataFrame
            Columns `coef`, `std_err`, `z`, `p_value`, `ci_lower` and `ci_upper`; `coef` alone if
            ``n_boot=0``.
        """
        if self._fit.replicates is None:
            return self.params.to_frame("coef")
        check_alpha(alpha)
        fitted = self._as_statsmodels()
        columns = [
            fitted.params,
            fitted.bse,
            fitted.tvalues,
            fitted.pvalues,
            fitted.conf_int(alpha),
        ]
        labels = ["coef", "std_err", "z", "p_value", "ci_lower", "ci_upper"]
        return pd.DataFrame(np.column_stack(columns), self._fit.coefficients.names, labels)

    def t_test(self, r_matrix: Any) -> Any:
        """Test linear hypotheses about `params` one at a time, as statsmodels does.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            The hypotheses: text such as ``"re74 = re75"``, a matrix R for ``R @ params = 0``, or a
            pair (R, q) for ``R @ params = q``.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            Each contrast, with its bootstrap standard error and normal test.
        """
        return self._test("t_test", r_matrix)

    def wald_test(self, r_matrix: Any, scalar: bool = True) -> Any:
        """Test linear hypotheses about `params` jointly, by chi-squared, as statsmodels does.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As for `t_test`.
        scalar : bool, default True
            Whether the statistic is a number, or a 1 by 1 array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            The statistic and its p-value.
        """
        return self._test("wald_test", r_matrix, scalar=scalar)

    def params_at(self, lam: float) -> "pd.Series[float]":
        """Return the coefficients at one lambda, using the whole experiment.

        Parameters
        ----------
        lam : float
            A lambda from 0, where the effect is held at `ate_exp`, to 1, where it is `ate_obs`.

        Returns
        -------
        Series
            The coefficients. At `lambda_` they can differ from `params`, which averages the
            splits' weights and not their lambdas.
        """
        if np.ndim(lam):
            raise CVCIError("lam must be one number. For the effect at many, see `path`.")
        fit, (checked,) = self._fit, check_lambdas("lam", lam)
        coefficients, aim = fit.coefficients, float(fit.selection.ate_exp[0])
        if len(fit.sources) > 1:  # lambda is the weight, and the first table's effect is held there
            aim, checked = aim + checked * (float(fit.selection.obs[0]) - aim), 0.0
        if coefficients.is_path_exact:
            params = coefficients.path.params_at(checked, aim)[0]
        else:
            purpose = "params_at, with a family, a loss or a ratio,"
            study, by_row = self._data.study(purpose), fit.needing_rows(purpose)
            units, buckets = (
                by_row.resampler.units,
                by_row.resampler.sources[study.reported].buckets,
            )
            with one_blas_thread():
                weighting, _ = make_weighting(study, by_row.propensity, units, buckets)
                refitted = fit_source(study.exp, study.tables[0], weighting, units, buckets)
                params = refitted.params_at(checked, aim)
        return pd.Series(coefficients.reported(params), coefficients.names)

    @property
    def fittedvalues(self) -> "pd.Series[float]":
        """The mean outcome that `params` predicts for each complete row of `data_obs`.

        An arm that is borrowed from the experiment is not among those rows.
        """
        return self._fitted("fittedvalues")[0]

    @property
    def resid(self) -> "pd.Series[float]":
        """The outcome minus `fittedvalues`, on the outcome's scale."""
        fitted, outcome = self._fitted("resid")
        return pd.Series(outcome - fitted.to_numpy(), fitted.index)

    def predict(self, exog: Any = None) -> "pd.Series[float]":
        """Predict the mean outcome from `params`.

        Parameters
        ----------
        exog : table, optional
            Rows with the variables of `formula_obs`, and the offset column if there is one. By
            default they are those of `data_obs`.

        Returns
        -------
        Series
            The means on the outcome's scale, and NaN where a variable is missing. It has the index
            of a pandas frame, and otherwise numbers the rows from 0.
        """
        self._check_coefficients("predict")
        if isinstance(exog, pd.Series | dict) and all(np.ndim(x) == 0 for _, x in exog.items()):
            exog = pd.DataFrame([exog])  # one row
        index: pd.Index | None
        if exog is None:
            (frame, index), source = self._obs_rows("predict without new rows"), "data_obs"
        else:
            frame, index, source = to_frame(exog, "exog"), row_labels(exog), "exog"
        fitted = self._fit.coefficients
        means = self._data.predictor().means(frame, source, fitted.values, fitted.centre)
        return pd.Series(means, index)

    def _check_coefficients(self, purpose: str) -> None:
        if self._fit.is_of_estimates:
            raise no_rows(purpose, is_of_estimates=True)
        if not self._fit.description.has_coefficients:
            raise Message(
                "{purpose} needs a regression on {data_obs}, and neither a hazard ratio nor a "
                "published result has one."
            ).error(purpose=purpose)

    def _obs_rows(self, purpose: str) -> tuple[pd.DataFrame, pd.Index]:
        cohort = self._data.study(purpose).tables[0].cohort
        table = cohort.table
        if table.frame is None:
            raise Message(
                "{purpose} needs {source} in memory, but it is partitioned. Pass the rows to "
                "predict, as predict(frame)."
            ).error(purpose=purpose, source=cohort.reader.source)
        return table.frame, (table.frame.index if table.index is None else table.index).copy(
            deep=True
        )

    def _fitted(self, purpose: str) -> tuple["pd.Series[float]", Array]:
        """Return the fitted values, and the outcomes of their rows."""
        self._check_coefficients(purpose)
        (frame, index), source = self._obs_rows(purpose), self._data.study(purpose).tables[0]
        reader, fitted = source.cohort.reader, self._fit.coefficients
        complete = reader.complete(frame)
        rows = frame.loc[complete, reader.columns]
        means = Predictor.of_own_rows(source).means(
            rows, reader.source, fitted.values, fitted.centre
        )
        return pd.Series(means, index[complete]), read_outcome(reader, rows)

    def _test(self, name: str, r_matrix: Any, **options: bool) -> Any:
        results = self._as_statsmodels()
        try:
            return getattr(results, name)(r_matrix, **options)
        except Exception as error:  # the constraint parser is patsy's or formulaic's
            raise CVCIError(
                f"{name} failed: {error}\nThe terms are {self._fit.coefficients.names}."
            ) from error

    def _as_statsmodels(self) -> Any:
        params = self.params
        model = LikelihoodModel(
            np.zeros(1), params.to_frame().T.reset_index(drop=True), hasconst=False
        )
        results = LikelihoodModelResults(model, params.to_numpy(), self.cov_params().to_numpy())
        results.df_resid = np.inf
        return results
