"""Survival or cumulative incidence by source and arm, above the numbers at risk."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import cycle
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from cvcistats._core.errors import CVCIError
from cvcistats._core.rows import Array, arm_name
from cvcistats._core.survival import Curve, Times
from cvcistats._design.study import Study
from cvcistats._design.tables.reader import Reader
from cvcistats._report.figures import GREY, canvas, literal
from cvcistats._report.words import source_label, survival_words

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_STEPS = 2000
_CURVE_INCHES, _AXIS_INCHES, _ROW_INCHES = 3.3, 0.62, 0.17
_LONGEST_ARM = 16
_N_MARKERS = 6
# The trial is black and bold. Each source has a marker too, which tells it apart in greyscale.
_SOURCE_STYLES = (
    *(("#D55E00", "o"), ("#56B4E9", "s"), ("#009E73", "^")),
    *(("#CC79A7", "D"), ("#0072B2", "v"), ("#E69F00", "X")),
)


@dataclass(frozen=True)
class _Side:
    name: str
    style: dict[str, Any]
    arms: dict[bool, Times]  # by whether it is the treated one
    is_reweighted: bool = False


def survival_height(study: Study) -> float:
    """Return the figure's height in inches, which grows with the table and the legend."""
    n_arms = [1 + (study.exp.has_arms and x.cohort.shared_arm is None) for x in study.tables]
    n_rows = 2 + study.exp.has_arms + len(n_arms) + sum(n_arms)
    return _CURVE_INCHES + _AXIS_INCHES + _ROW_INCHES * (n_rows + len(n_arms) / 3) + 0.6


def plot_survival(study: Study, ax: "Axes | None") -> "Figure":
    reader = study.exp.reader
    if not reader.measure.needs_times:
        raise CVCIError("plot_survival needs Surv(time, event) as the outcome. Use plot_effects.")
    sides, words = list(_sides(study)), survival_words(reader.formula.outcome_label)
    end = reader.horizon or study.exp.times.time.max() or 1.0
    table_inches = _ROW_INCHES * sum(1 + len(side.arms) for side in sides)
    inches = _CURVE_INCHES + _AXIS_INCHES + table_inches
    figure, outer = canvas(ax, survival_height(study))
    outer.set_axis_off()
    counts = outer.inset_axes((0, 0, 1, table_inches / inches))
    plot = outer.inset_axes((0, 1 - _CURVE_INCHES / inches, 1, _CURVE_INCHES / inches))
    canvas(plot)

    for index, side in enumerate(sides):
        for is_treated, times in side.arms.items():
            x, y = _steps(times, end)
            style: dict[str, Any] = side.style | {"marker": "", "zorder": 3 if index == 0 else 2}
            plot.step(x, y, where="post", linestyle=_line(is_treated), **style)
    highest = max(np.max(line.get_ydata()) for line in plot.lines)
    _add_markers(plot, sides, end)
    plot.set(xlim=(-0.04 * end, 1.03 * end), ylim=(0, 1.02), ylabel="Survival")
    if reader.formula.has_competing:
        event = literal(words.get("event", "the event"))
        plot.set(ylim=(0, 1.08 * highest or 1), ylabel=f"Cumulative incidence of\n{event}")
    time = words.get("time", "time")
    plot.set_xlabel("Time" if time == "time" else literal(f"Time ({time})"))
    plot.set_xticks(
        ticks := _ticks(end, is_horizon=reader.horizon is not None), [f"{x:g}" for x in ticks]
    )
    _numbers_at_risk(counts, sides, reader, ticks)
    counts.set_xlim(plot.get_xlim())
    _legend(plot, sides, reader)
    return figure


def _sides(study: Study) -> Iterator[_Side]:
    """Yield the trial, and each table with its own rows alone, under its weights."""

    def arms(reader: Reader, frame: "pd.DataFrame", times: Times) -> dict[bool, Times]:
        treated = reader.treated(frame)
        return {arm: times[treated == arm] for arm in (True, False) if (treated == arm).any()}

    style: dict[str, Any] = {"color": "black", "linewidth": 2, "marker": ""}
    yield _Side("Trial", style, arms(study.exp.reader, study.exp.followed, study.exp.times))
    for source, (colour, marker) in zip(study.tables, cycle(_SOURCE_STYLES)):
        if source.cohort.table.frame is not None:
            reader, name = source.cohort.reader, source_label(source.name, study.sources)
            style = {"color": colour, "linewidth": 1.1, "marker": marker, "markersize": 5}
            by_arm = arms(reader, source.cohort.frame, source.cohort.times)
            yield _Side(name, style, by_arm, reader.calibration is not None)


def _steps(times: Times, end: float) -> tuple[Array, Array]:
    """Return the corners of Kaplan and Meier's curve, or under competing risks of the incidence."""
    curve = Curve.of(times)
    jumps = curve.jumps(times.weights * times.event)
    is_step = (jumps > 0) & (curve.time <= end)
    x, y = np.append(0, curve.time[is_step]), np.append(0, jumps[is_step].cumsum())
    if times.competing is None:
        y = np.append(1, curve.survival[is_step])
    drawn = np.unique(np.linspace(0, len(x) - 1, _MOST_STEPS).round().astype(int))
    return np.append(x[drawn], min(times.time.max(), end)), np.append(y[drawn], y[-1])


def _line(is_treated: bool) -> Literal["-", "--"]:
    return "-" if is_treated else "--"


def _add_markers(plot: "Axes", sides: list[_Side], end: float) -> None:
    """Mark each source's curves at times of its own. A control arm's markers are hollow."""
    lines = iter(list(plot.lines))
    for index, side in enumerate(sides):
        for is_treated in side.arms:
            x, y = np.asarray(next(lines).get_xydata()).T
            at = (np.arange(_N_MARKERS) + index / len(sides)) * end / _N_MARKERS
            if index:
                at, face = at[at <= x[-1]], None if is_treated else "white"
                heights = y[np.searchsorted(x, at, side="right") - 1]
                plot.plot(at, heights, linestyle="", mfc=face, **side.style)


def _ticks(end: float, is_horizon: bool) -> Array:
    """Return round times from 0. A horizon is the last of them."""
    from matplotlib.ticker import MaxNLocator

    for n_steps in (5, 6, 4, 3) if is_horizon else ():
        if float(f"{end / n_steps:.1g}") == end / n_steps or end / n_steps in (12, 15, 25):
            return np.linspace(0, end, n_steps + 1)
    ticks = np.asarray(MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(0, end))
    return np.append(ticks[ticks < 0.9 * end], end) if is_horizon else ticks[ticks <= end]


def _arm_label(reader: Reader, is_treated: bool) -> str:
    if reader.arms is None:
        return "all"
    level = reader.arms.treated if is_treated else reader.arms.control
    return level if isinstance(level, str) else arm_name(is_treated)


def _numbers_at_risk(counts: "Axes", sides: list[_Side], reader: Reader, ticks: Array) -> None:
    """Write each source's name above its arms, so that only an arm's label needs a margin."""
    row, labels, headings = 0, {}, {}
    for side in sides:
        headings[row] = f"{side.name} (curves reweighted)" if side.is_reweighted else side.name
        for is_treated, times in side.arms.items():
            row += 1
            labels[row] = literal(_arm_label(reader, is_treated), _LONGEST_ARM)
            for tick in ticks:
                n_at_risk = f"{np.count_nonzero(times.time >= tick):,}"
                counts.text(tick, row, n_at_risk, ha="center", va="center", fontsize="small")
        row += 1
    headings[0] = "Number at risk: trial"
    for place, heading in headings.items():
        style = {"va": "center", "fontsize": "small", "fontweight": "bold"}
        counts.text(0, place, literal(heading, 72), style, transform=counts.get_yaxis_transform())
    counts.set_yticks(list(labels), list(labels.values()), fontsize="small")
    counts.set(ylim=(row - 0.5, -0.5), xticks=[])
    counts.tick_params(left=False, pad=6)
    counts.spines[:].set_visible(False)


def _legend(plot: "Axes", sides: list[_Side], reader: Reader) -> None:
    """Name each source and each arm once, above the curves."""
    from matplotlib.lines import Line2D

    keys = [Line2D([], [], label=literal(side.name, 32), **side.style) for side in sides]
    for arm in (True, False) if reader.arms else ():
        label = literal(_arm_label(reader, arm), 32)
        keys.append(Line2D([], [], color=GREY, linestyle=_line(arm), label=label))
    n_columns = 4 if max(len(str(key.get_label())) for key in keys) <= 18 else 3
    plot.legend(
        handles=keys,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=n_columns,
        fontsize="small",
        frameon=False,
    )
