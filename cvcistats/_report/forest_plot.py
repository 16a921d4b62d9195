"""The forest plot: the trial, each source, their combination, and then the subgroups."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from cvcistats._fitting.fit import Fit
from cvcistats._inference.robust import Alternative, tail_area
from cvcistats._report import verdicts
from cvcistats._report.effects import shown
from cvcistats._report.figures import COLOURS, GREY, canvas, effect_axis, legend_below, wrapped
from cvcistats._report.narrative import effect_format
from cvcistats._report.numbers import percent
from cvcistats._report.specified import SpecifiedTest
from cvcistats._report.words import source_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_STYLES: dict[str, dict[str, Any]] = {
    "Trial alone": {"marker": "s", "color": "black"},
    "External, if unbiased": {"marker": "o", "color": GREY, "mfc": "white"},
    "Combined": {"marker": "D", "color": COLOURS["cvci"], "markersize": 7},
}
_TRIAL, _EXTERNAL, _COMBINED = _STYLES


@dataclass(frozen=True)
class _Row:
    label: str
    kind: str | None = None  # None for a heading
    figures: tuple[float, ...] = ()  # the estimate and its limits, on the scale of `ate`
    weight: float | None = None


def forest_height(fit: Fit, test: SpecifiedTest) -> float:
    n_subgroups = len(fit.subgroups.levels) if fit.subgroups else 0
    n_rows = 2 + len(fit.sources) + (test.bound is not None) + 3 * n_subgroups
    return 1.4 + (0.28 if n_subgroups else 0.36) * n_rows


def plot_effects(fit: Fit, test: SpecifiedTest, ax: "Axes | None") -> "Figure":
    rows, number = [*_overall(fit, test), *_subgroups(fit, test)], effect_format(fit)
    figure, ax = canvas(ax, forest_height(fit, test))
    for kind, style in _STYLES.items():
        places = [place for place, row in enumerate(rows) if row.kind == kind]
        estimates, lower, upper = shown(fit, np.transpose([rows[x].figures for x in places]))
        ax.hlines(places, lower, upper, style["color"], "--" if kind == _EXTERNAL else "-")
        ax.plot(estimates, places, linestyle="", label=kind, **style)
    if fit.description.estimand != "mean":
        ax.axvline(shown(fit, 0), color="black", linewidth=0.6)
    if test.margin is not None:
        ax.axvline(test.margin, color="black", linestyle=":", label=f"Margin: {test.margin:g}")

    ax.set_yticks(range(len(rows)), [wrapped(row.label) for row in rows], fontsize="small")
    ax.set_ylim(len(rows) - 0.5, -0.6)
    ax.tick_params(left=False)
    ax.spines["left"].set_visible(False)
    for row, label in zip(rows, ax.get_yticklabels(), strict=True):
        label.set_fontweight("normal" if row.kind else "bold")
    coverage = percent(1 - 2 * tail_area(test.alpha, test.alternative))
    estimates = ["{} ({}, {})".format(*map(number, x.figures)) if x.kind else "" for x in rows]
    weights = ["" if row.weight is None else f"{row.weight:.0%}" for row in rows]
    _column(ax, "Weight", weights, 38, "right")
    _column(ax, f"Estimate ({coverage} CI)", estimates, 48, "left")
    ax.locator_params(axis="x", nbins=4)
    effect_axis(fit, ax, "x")
    ax.tick_params(axis="x", labelsize="small")
    legend_below(ax, n_columns=4)
    return figure


def _column(ax: "Axes", heading: str, cells: list[str], points: float, align: str) -> None:
    """Write a column of text that many points to the right of the axes."""
    for place, text in enumerate([heading, *cells], -1):
        ax.annotate(
            text,
            (1, place),
            (points, 0),
            xycoords=ax.get_yaxis_transform(),
            textcoords="offset points",
            annotation_clip=False,
            ha=align,
            va="center",
            fontsize="small",
            fontweight="bold" if place < 0 else "normal",
        )


def _limits(
    test: SpecifiedTest, interval: Callable[[Alternative], tuple[float, float]]
) -> tuple[float, float]:
    """Return the test's interval. A one-sided test's limit is drawn with its mirror image's."""
    return (
        (interval("larger")[0], interval("smaller")[1])
        if test.is_one_sided
        else interval("two-sided")
    )


def _overall(fit: Fit, test: SpecifiedTest) -> Iterator[_Row]:
    robust, chosen = fit.needing_test("plot_effects"), fit.selection
    weight, variances = float(chosen.weight[0]), robust.variances
    own = _limits(test, partial(robust.usual_interval, test.alpha))
    yield _Row("Trial", _TRIAL, (chosen.ate_exp[0], *own), 1 - weight)
    tail = tail_area(test.alpha, test.alternative)
    reaches = -special.stdtrit(variances.obs_df, tail) * variances.std_errors[1:]
    for source, estimate, reach, share in zip(
        fit.sources, robust.ate_obs, reaches, fit.shares, strict=True
    ):
        figures = estimate, estimate - reach, estimate + reach
        yield _Row(source_label(source.name, fit.sources), _EXTERNAL, figures, share * weight)
    limits = _limits(test, partial(robust.interval, test.alpha))
    yield _Row("Combined, at any bias", _COMBINED, (chosen.ate[0], *limits))
    if test.bound is not None:

        def interval(side: Alternative) -> tuple[float, float]:
            found = (test.one_side(side) if test.is_one_sided else test).finding(fit)
            return found.lower, found.upper

        label = f"Combined, if the bias is at most {verdicts.size_of_bias(fit, test.bound)}"
        yield _Row(label, _COMBINED, (test.finding(fit).estimate, *_limits(test, interval)))


def _subgroups(fit: Fit, test: SpecifiedTest) -> Iterator[_Row]:
    if (groups := fit.subgroups) is None:
        return
    for level, n, estimate, own in zip(
        groups.levels, groups.n_rows, groups.estimates, groups.tests, strict=True
    ):
        yield _Row(f"{fit.description.settings['by']} = {level}")
        limits = _limits(test, partial(own.usual_interval, test.alpha))
        yield _Row(f"Trial (n = {n:,})", _TRIAL, (float(own.ate_exp), *limits))
        limits = _limits(test, partial(own.interval, test.alpha))
        yield _Row("Combined", _COMBINED, (estimate, *limits))
