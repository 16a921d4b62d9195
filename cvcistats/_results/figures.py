"""The part of the results that draws figures and the report."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from operator import methodcaller
from typing import TYPE_CHECKING

import pandas as pd

from cvcistats._core.errors import warn
from cvcistats._core.writing import FilePath, checked_path, write_whole
from cvcistats._fitting.arms import describe_arms
from cvcistats._fitting.fit import Fit
from cvcistats._fitting.options import check_alpha
from cvcistats._inference.robust import Alternative, check_alternative
from cvcistats._report import effect_plots, plots, verdicts
from cvcistats._report.balance import NoCovariatesError
from cvcistats._report.fonts import legible
from cvcistats._report.forest_plot import forest_height, plot_effects
from cvcistats._report.page import Plot, report_page
from cvcistats._report.specified import Bounds, SpecifiedTest
from cvcistats._report.summary import summarise
from cvcistats._report.survival_plot import plot_survival, survival_height
from cvcistats._report.words import plain
from cvcistats._results.model_data import ModelData

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class FigureResults(ABC):
    _fit: Fit
    _data: ModelData

    @abstractmethod
    def compare(
        self, strata: str | None = None, error_prone: str | None = None, elastic: bool = False
    ) -> pd.DataFrame: ...

    @abstractmethod
    def balance(self, covariates: str | Sequence[str] | None = None) -> pd.DataFrame: ...

    @abstractmethod
    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame: ...

    @abstractmethod
    def _check_value(self, value: float) -> None: ...

    def plot_cv(self, ax: "Axes | None" = None) -> "Figure":
        """Plot the cross-validation error, the selected weight and its spread over splits.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        return legible(plots.plot_cv(self._fit, ax))

    def plot_path(self, ax: "Axes | None" = None) -> "Figure":
        """Plot the estimate from lambda = 0 to 1, with a bootstrap band unless ``n_boot=0``.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        return legible(plots.plot_path(self._fit, ax))

    def plot_compare(
        self,
        ax: "Axes | None" = None,
        *,
        strata: str | None = None,
        error_prone: str | None = None,
        elastic: bool = False,
    ) -> "Figure":
        """Draw `compare` as a forest plot.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        strata, error_prone, elastic : optional
            As for `compare`.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        return legible(
            plots.plot_compare(self._fit, self.compare(strata, error_prone, elastic), ax)
        )

    def plot_sensitivity(self, ax: "Axes | None" = None) -> "Figure":
        """Plot what borrowing would gain or cost, and how each interval would cover, by bias.

        It needs the bootstrap. Up to 1000 replicates serve as data sets with a known effect: their
        observational estimates are moved by each bias, and lambda is selected again. It takes the
        path as straight, and its coverage carries about 0.7 points of the replicates' noise.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            The area that the two panels share. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        return legible(plots.plot_sensitivity(self._fit, ax))

    def plot_effects(self, ax: "Axes | None" = None, *, alpha: float = 0.05) -> "Figure":
        """Draw a forest plot of the experiment, each source, their combination and the subgroups.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        alpha : float, default 0.05
            One minus the level of the intervals.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        return legible(plot_effects(self._fit, SpecifiedTest(alpha), ax))

    def plot_tipping(
        self,
        ax: "Axes | None" = None,
        *,
        value: float = 0,
        alpha: float = 0.05,
        alternative: Alternative = "two-sided",
        max_alpha: float | None = None,
    ) -> "Figure":
        """Plot `bias_bounds` against the bound, with the null, the tipping point and the gap.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.
        value, alpha, alternative, max_alpha : optional
            As for `bias_bounds`.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        self._check_value(value)
        check_alpha(alpha)
        check_alternative(alternative)
        return legible(
            effect_plots.plot_tipping(self._fit, value, alpha, alternative, max_alpha, ax)
        )

    def plot_balance(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the standardised differences of `balance` as a Love plot.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        return legible(effect_plots.plot_balance(self.balance(), ax))

    def plot_survival(self, ax: "Axes | None" = None) -> "Figure":
        """Plot Kaplan-Meier curves by source and arm up to the horizon, with the numbers at risk.

        Under competing risks the curves are the cumulative incidence of the event alone.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        return legible(plot_survival(self._data.study("plot_survival"), ax))

    def report(
        self,
        path: FilePath,
        alpha: float = 0.05,
        alternative: Alternative = "two-sided",
        margin: float | None = None,
        max_bias: Bounds = None,
        max_alpha: float | None = None,
    ) -> None:
        """Write one self-contained HTML page, whole or not at all.

        It is for a reader who knows no Python. It has the question, the test and its answer beside
        the experiment's own, the arms, every warning, balance, the plots that apply and a paragraph
        of methods. It ends with the settings and the summary. It holds no individual's data.

        Parameters
        ----------
        path : str or path-like
            The file to write, such as ``"analysis.html"``.
        alpha, alternative, margin, max_bias, max_alpha : optional
            As for `summary`. The page opens with the test that they name.
        """
        test = SpecifiedTest(alpha, alternative, margin, max_bias, max_alpha)
        write_whole(checked_path(path), methodcaller("write", self._page(test).encode()))

    def _checked(self, test: SpecifiedTest) -> SpecifiedTest:
        """Return the test, once its margin is known to suit the fit and its doubts are issued."""
        test.check_margin(self._fit.description)
        for doubt in test.doubts(self._fit):
            warn(doubt.in_full)
        return test

    def _page(self, test: SpecifiedTest) -> str:
        self._checked(test)
        fit, balance = self._with_arms("report").without_cells(), self._balance_if_any()
        summary = summarise(fit, self.summary_frame(test.alpha), test)
        figures = list(self._applicable_plots(balance, test))
        return report_page(fit, summary, balance, figures, test)

    def _with_arms(self, purpose: str) -> Fit:
        """Return the fit. If an older release stored it, its arms are described from its rows."""
        if self._fit.arms is None and self._fit.by_row is not None:
            self._fit = replace(self._fit, arms=describe_arms(self._data.study(purpose)))
        return self._fit

    def _balance_if_any(self) -> pd.DataFrame | None:
        if self._fit.is_of_estimates:
            return None
        try:
            return self.balance()
        except NoCovariatesError:
            return None

    def _applicable_plots(
        self, balance: pd.DataFrame | None, test: SpecifiedTest
    ) -> Iterator[Plot]:
        fit = self._fit
        caption = "The estimates. A dashed interval holds only if that source has no bias."
        if test.is_one_sided:
            caption += f" Each limit is that of a {verdicts.level(test)} test."
        yield caption, forest_height(fit, test), partial(plot_effects, fit, test)
        if fit.description.is_survival and fit.by_row is not None:
            study = self._data.study("plot_survival")
            curves = "Cumulative incidence" if fit.description.has_competing else "Kaplan-Meier"
            caption = f"{curves} curves, and the numbers at risk."
            yield caption, survival_height(study), partial(plot_survival, study)
        if balance is not None:
            yield (
                "How far the covariates' means are from the trial's.",
                effect_plots.balance_height(balance),
                partial(effect_plots.plot_balance, balance),
            )
        null = test.null(fit.description.is_ratio)
        tipping = partial(
            effect_plots.plot_tipping, fit, null, test.alpha, test.alternative, test.max_alpha
        )
        caption = "What follows from assuming a bound on the bias of the external data."
        if verdicts.is_a_question(fit, test):
            point, alone = verdicts.tipping_point(fit, test), test.experiment_alone(fit)
            caption += f" {plain(verdicts.tipping_note(fit, point, test.rejects(alone)))}"
        yield caption, 5, tipping
        if fit.is_of_estimates:  # nothing was really held out
            return
        yield (
            "How the weight was chosen: the error in predicting held-out parts of the trial.",
            4.6,
            partial(plots.plot_cv, fit),
        )
        yield (
            "The estimate at each weight, from the trial alone to the external data alone.",
            4.6,
            partial(plots.plot_path, fit),
        )
        if fit.replicates is not None:
            sensitivity = partial(plots.plot_sensitivity, fit)
            yield "What borrowing would gain or cost at each true bias.", 6, sensitivity
