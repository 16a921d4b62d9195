"""Figures of the bound on the bias, and of the covariates' balance."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from cvcistats._fitting.fit import Fit
from cvcistats._inference.robust import Alternative
from cvcistats._report.effects import bounded_bias, bounds_table, shown
from cvcistats._report.figures import (
    COLOURS,
    GREY,
    SOURCE_COLOURS,
    canvas,
    effect_axis,
    legend_below,
    literal,
)
from cvcistats._report.numbers import percent
from cvcistats._report.words import covariate_words

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_COVARIATES = 40
_USUAL_LIMIT = 0.1


def plot_tipping(
    fit: Fit,
    value: float,
    alpha: float,
    alternative: Alternative,
    max_alpha: float | None,
    ax: "Axes | None",
) -> "Figure":
    bounded = bounded_bias(fit, alpha, alternative, max_alpha)
    tipping = bounded.tipping_point(value)
    gap, se = abs(bounded.gap[0]), float(bounded.se_exp)
    reach = max(6 * se, 1.15 * gap, 1.15 * np.nan_to_num(tipping, posinf=0))
    bounds = np.union1d(np.linspace(0, 6 * se, 120), np.linspace(0, reach, 120))
    table, colour = bounds_table(bounded, bounds, value), COLOURS["cvci"]
    own = fit.needing_test("plot_tipping").usual_interval(alpha, alternative)

    figure, ax = canvas(ax, height=5)
    limits = [
        table[name] if np.isfinite(table[name]).all() else table["estimate"]
        for name in ("ci_lower", "ci_upper")
    ]
    kind = "interval" if alternative == "two-sided" else "one-sided limit"
    label = f"{100 * (1 - alpha):g}% {kind} under that bound"
    if max_alpha is not None:
        label += f",\nwith the error capped at {percent(max_alpha)}"
    lower, upper = (shown(fit, limit) for limit in limits)
    ax.fill_between(bounds, lower, upper, color=colour, alpha=0.18, linewidth=0, label=label)
    label = "Estimate under that bound" if max_alpha is None else "Estimate"
    ax.plot(bounds, shown(fit, table["estimate"]), color=colour, label=label)
    for index, limit in enumerate(filter(np.isfinite, own)):
        label = "" if index else "Limit of the experiment alone"
        ax.axhline(shown(fit, limit), color=COLOURS["experiment"], linestyle=":", label=label)
    ax.axhline(
        shown(fit, value), color="black", linewidth=0.8, label=f"Null: {shown(fit, value):.4g}"
    )
    whose = "Observed gap" if len(fit.sources) == 1 else "Gap of the sources' mean\nby precision"
    label = f"{whose}: {_size(fit, gap)}"
    ax.axvline(gap, color=COLOURS["observational"], linestyle="-.", label=label)
    if np.isfinite(tipping):
        ax.axvline(
            tipping, color=GREY, linestyle="--", label=f"Tipping point: {_size(fit, tipping)}"
        )
    else:
        outcome = "rejected at every bound" if tipping > 0 else "not rejected at a bound of 0"
        if np.isnan(tipping) and not own[0] <= value <= own[1]:
            outcome += ",\nthough the experiment alone rejects"
        ax.plot([], [], " ", label=f"No tipping point: {outcome}")
    ax.set_xlim(0, reach)
    scale = " in the log ratio" if fit.description.is_ratio else ""
    ax.set_xlabel(f"Assumed bound on the observational bias{scale}")
    effect_axis(fit, ax, "y")
    legend_below(ax)
    return figure


def _size(fit: Fit, bias: float) -> str:
    return (
        f"{bias:.3g}, a factor of {np.exp(bias):.3g}" if fit.description.is_ratio else f"{bias:.4g}"
    )


def balance_height(table: pd.DataFrame) -> float:
    """Return the figure's height in inches."""
    n_covariates = table.index.get_level_values("covariate").nunique()
    return 1.9 + 0.28 * min(n_covariates, _MOST_COVARIATES)


def plot_balance(table: pd.DataFrame, ax: "Axes | None") -> "Figure":
    has_sources = table.index.nlevels > 1
    sizes = table["std_diff"].abs().groupby(level="covariate", sort=False).max()
    order = sizes.sort_values(ascending=False, kind="stable").index[:_MOST_COVARIATES]
    figure, ax = canvas(ax, balance_height(table))
    parts = table.groupby(level="source", sort=False) if has_sources else [("Observational", table)]
    for index, (source, part) in enumerate(parts):
        part = (part.droplevel("source") if has_sources else part).reindex(order)
        colour = SOURCE_COLOURS[index % len(SOURCE_COLOURS)]
        stages = [("std_diff", colour, "")]
        if "std_diff_weighted" in part:
            stages = [
                ("std_diff", "white", ", as given"),
                ("std_diff_weighted", colour, ", after weighting"),
            ]
        for column, face, stage in stages:
            label = literal(f"{source}{stage}")
            ax.plot(part[column], range(len(order)), "o", color=colour, mfc=face, label=label)
    ax.axvline(0, color="black", linewidth=0.6)
    label = f"Within ±{_USUAL_LIMIT}"
    ax.axvspan(-_USUAL_LIMIT, _USUAL_LIMIT, color=GREY, alpha=0.12, linewidth=0, label=label)
    ax.set_yticks(range(len(order)), [literal(covariate_words(str(name))) for name in order])
    ax.set_ylim(len(order) - 0.5, -0.5)
    ax.grid(axis="y", linewidth=0.3)
    cut = f"; the {len(order)} largest" if len(order) < len(sizes) else ""
    ax.set_xlabel(f"Standardised difference from the experiment{cut}")
    legend_below(ax)
    return figure
