"""The report's tables, as HTML with plain headings."""

import html
import json
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cvcistats._fitting.description import for_json
from cvcistats._fitting.fit import Fit
from cvcistats._report import narrative, verdicts
from cvcistats._report.arms import arm_label, arms_as_text
from cvcistats._report.effects import sources_table
from cvcistats._report.numbers import column_format, format_pvalue, percent, stated_pvalue
from cvcistats._report.specified import Finding, SpecifiedTest
from cvcistats._report.words import capitalised, covariate_words, people, source_label

_BALANCED = 0.005  # a standardised difference that prints as 0


def paragraph(text: str, kind: str = "") -> str:
    return f'<p class="{kind}">{html.escape(text)}</p>' if kind else f"<p>{html.escape(text)}</p>"


def results(fit: Fit, test: SpecifiedTest) -> str:
    """Return the specified test beside the trial's own, and then any other tests."""
    rows = [
        ("Trial with external data", test.finding(fit)),
        ("Trial alone", test.experiment_alone(fit)),
    ]
    if test.bound is not None:
        rows.append(("With external data, at any bias", test.robust(fit)))
        return _findings(fit, test, rows)
    for bound, found in zip(
        () if test.bounds is None else test.bounds, test.under_bounds(fit), strict=True
    ):
        rows.append((f"If the bias is at most {verdicts.size_of_bias(fit, bound)}", found))
    remark = ""
    if test.max_alpha is not None:
        remark = (
            f"The tests under a bound have their error rate capped at {percent(test.max_alpha)}."
        )
    return _findings(fit, test, rows, remark)


def subgroups(fit: Fit, test: SpecifiedTest) -> str:
    if (groups := fit.subgroups) is None:
        return ""
    null, by = test.null(fit.description.is_ratio), fit.description.settings["by"]
    rows = []
    for level, n, estimate, own in zip(
        groups.levels, groups.n_rows, groups.estimates, groups.tests, strict=True
    ):
        limits, pvalue = (
            own.interval(test.alpha, test.alternative),
            own.pvalue(null, test.alternative),
        )
        rows.append(
            (
                f"{by} = {level} ({n:,} in the trial)",
                Finding(estimate, *limits, float(pvalue), np.nan),
            )
        )
    remark = (
        f"Each tests whether {verdicts.claim(fit, test)}. They hold whatever the bias, but are not "
        "adjusted for multiplicity. The trial's own test of whether the effect differs between "
        "subgroups gives "
        f"{stated_pvalue(groups.heterogeneity_pvalue)}."
    )
    return "<h2>Subgroups</h2>\n" + _findings(fit, test, rows, remark)


def _findings(
    fit: Fit, test: SpecifiedTest, rows: Sequence[tuple[str, Finding]], remark: str = ""
) -> str:
    number, n_columns = narrative.effect_format(fit), 5 if verdicts.is_a_question(fit, test) else 3
    headers = ["", "Estimate", capitalised(narrative.interval_name(test)), "p-value", "Significant"]
    cells = [
        [
            label,
            number(found.estimate),
            narrative.interval(fit, test, found),
            format_pvalue(found.pvalue, test.alpha),
            "yes" if test.rejects(found) else "no",
        ][:n_columns]
        for label, found in rows
    ]
    return _table(headers[:n_columns], cells, remark)


def arms(fit: Fit) -> str:
    if fit.arms is None:
        return paragraph("The arms' own figures are not known for this result.")
    table = arms_as_text(fit)
    names = {
        "nobs": capitalised(people(fit)),
        "events": "Events",
        "estimate": capitalised(fit.arms.figure),
        "std_err": "Standard error",
    }
    labels = {
        x: "Trial" if x == "data_exp" else source_label(x, fit.sources) for x, _ in table.index
    }
    rows = [
        [f"{labels[source]}, {arm_label(fit, arm)}", *cells]
        for (source, arm), *cells in table.itertuples()
    ]
    remark = (
        "These figures are not adjusted for anything, so they need not give the estimates above."
    )
    if horizon := fit.description.settings.get("horizon"):
        remark += f" Events are counted up to time {horizon:g}."
    if fit.description.settings.get("missing") == "adjust":
        remark += " Those without an outcome are not counted."
    return _table(["", *(names[name] for name in table.columns)], rows, remark)


def sources(fit: Fit, test: SpecifiedTest) -> str:
    number, table = narrative.effect_format(fit), sources_table(fit)
    rows = [["Trial", number(fit.selection.ate_exp[0]), f"{1 - fit.selection.weight[0]:.0%}"]]
    rows += [
        [source_label(name, fit.sources), number(estimate), f"{weight:.0%}"]
        for name, estimate, weight in table[["estimate", "weight"]].itertuples()
    ]
    remark = "The external estimates may be biased."
    if test.bound is not None and test.max_alpha is None:
        remark += " These weights assume no bound on that bias. The test above has its own."
    return _table(["", "Own estimate", "Weight"], rows, remark)


def flow(fit: Fit) -> str:
    rows = []
    for source in fit.description.exp, *fit.sources:
        counts = source.n_left_out, source.n_dropped, source.n_rows
        cells = [f"{n:,}" for n in (sum(counts), *counts)]
        if source.published:
            cells = ["published", "", "", ""]
        label = "Trial" if source is fit.description.exp else source_label(source.name, fit.sources)
        rows.append([label, *cells, f"{source.n_shared:,}" if source.n_shared else ""])
    stages = "Records", "Not eligible", "Incomplete", "Analysed", "Added from the trial"
    return _table(["", *stages], rows)


def balance(table: pd.DataFrame | None) -> str:
    if table is None:
        return paragraph("The sources have no covariates in common to compare.")
    names = {
        "mean_exp": "Trial",
        "mean_obs": "External",
        "std_diff": "Standardised difference",
        "mean_obs_weighted": "External, after weighting",
        "std_diff_weighted": "Standardised difference",
    }
    sizes = table["mean_exp"].abs()
    mean = column_format(table.filter(like="mean").to_numpy().ravel(), sizes[sizes > 0].min(), 2)
    difference = column_format([], 1, 3)
    rows, remark = [], ""
    for label, row in table.iterrows():
        text = (
            f"{label[0]}: {covariate_words(label[1])}"
            if isinstance(label, tuple)
            else covariate_words(str(label))
        )
        if abs(row.get("std_diff_weighted", 0)) > _BALANCED:
            text, remark = f"{text} †", "† The weights do not balance this mean."
        rows.append(
            [text, *((mean if "mean" in str(name) else difference)(x) for name, x in row.items())]
        )
    return _table(["Mean or share", *(names[name] for name in table.columns)], rows, remark)


def settings(fit: Fit, test: SpecifiedTest) -> str:
    rows = [
        [name, value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)]
        for name, value in {**fit.description.settings, **for_json(vars(test))}.items()
        if value is not None
    ]
    return _table(["Argument", "Value"], rows, kind="settings")


def _table(
    headers: Sequence[str], rows: Iterable[Sequence[Any]], remark: str = "", kind: str = "numbers"
) -> str:
    def line(cells: Sequence[Any], tag: str) -> str:
        first, *rest = (html.escape(str(cell)) for cell in cells)
        return f"<tr><th>{first}</th>" + "".join(f"<{tag}>{x}</{tag}>" for x in rest) + "</tr>"

    lines = [line(headers, "th"), *(line(row, "td") for row in rows)]
    table = f'<div class="wide"><table class="{kind}">\n' + "\n".join(lines) + "\n</table></div>"
    return table + paragraph(remark, "remark") if remark else table
