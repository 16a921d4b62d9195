"""What the summary says: what was estimated, from what, how much was borrowed, how sure it is."""

from dataclasses import astuple
from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from cvcistats._fitting.arms import apart_from_experiment
from cvcistats._fitting.fit import Fit
from cvcistats._report.arms import arm_label, arms_as_text
from cvcistats._report.effects import effects_table, rows_gained, shown, sources_table
from cvcistats._report.numbers import (
    NUMBER_WIDTH,
    column_format,
    format_lambda,
    format_pvalue,
    percent,
)
from cvcistats._report.specified import Finding, SpecifiedTest
from cvcistats._report.summary_notes import shows_rows_gained, summary_notes
from cvcistats._report.tables import WIDTH, TextSafeSummary, TextSafeTable
from cvcistats._report.verdicts import level

_HEADER_WIDTHS = (12, 28, 22, 16)
_Entries = list[tuple[str, Any]]  # a label, and a value that is shown unless it is empty


def summarise(fit: Fit, coefficients: pd.DataFrame, test: SpecifiedTest) -> TextSafeSummary:
    """Return the summary. `coefficients` has the columns of `summary_frame`, or `coef` alone."""
    tables = [_header(fit, test), _effects(fit, test)]
    if test.bounds is not None and test.bound is None:
        tables.append(_bounds(fit, test, test.bounds))
    if fit.subgroups is not None:
        tables.append(_subgroups(fit, test))
    if len(fit.sources) > 1:
        tables.append(_sources(fit))
    if fit.description.has_coefficients:
        tables.append(_coefficients(fit, coefficients, test.alpha))
    if fit.arms is not None:  # at the end, since programs find the other tables by their place
        tables.append(_arms(fit, fit.arms.figure))
    return TextSafeSummary(tables, summary_notes(fit, test))


def _header(fit: Fit, test: SpecifiedTest) -> TextSafeTable:
    about, cap = fit.description, fit.description.settings.get("max_weight")
    left: _Entries = [("Estimand:", about.estimand), ("Method:", about.method)]
    right: _Entries = [("Folds:", about.n_folds), ("Correlation:", _correlation(fit))]
    if not fit.is_of_estimates:
        left, right = _model_and_rows(fit)
    left += _test_settings(fit, test)
    right += [
        ("Weight cap:", "" if cap is None else f"{cap}"),
        ("Rows gained:", shows_rows_gained(fit) and f"{rows_gained(fit):.0f}"),
    ]
    is_fixed = fit.candidates is not None and len(fit.candidates) == 1
    columns = ([(label, str(text)) for label, text in side if text] for side in (left, right))
    rows = [[*a, *b] for a, b in zip_longest(*columns, fillvalue=("", ""))]
    lam = format_lambda(float(fit.selection.lambda_[0])) + (" (fixed)" if is_fixed else "")
    rows.append(["Lambda:", lam, "Obs. weight:", format_lambda(float(fit.selection.weight[0]))])
    return TextSafeTable(rows, _HEADER_WIDTHS, "lrlr", title="Cross-Validated Causal Inference")


def _correlation(fit: Fit) -> str:
    corr = fit.description.settings.get("corr", 0)
    each = [corr.get(x.name, 0) for x in fit.sources] if isinstance(corr, dict) else [corr]
    return ", ".join(f"{x:.3g}" for x in each)


def _model_and_rows(fit: Fit) -> tuple[_Entries, _Entries]:
    about, settings = fit.description, fit.description.settings
    exp, obs, n_shared = about.exp, about.obs, about.obs.n_shared
    treatments = ", ".join(dict.fromkeys(side.treatment or "" for side in (exp, *fit.sources)))
    prognostic = settings.get("prognostic")
    left = [
        ("Outcome:", ", ".join(dict.fromkeys(side.outcome for side in (exp, *fit.sources)))),
        ("Treatment:", about.contrast and "{} ({} vs {})".format(treatments, *about.contrast)),
        ("Estimand:", about.estimand),
        ("Horizon:", settings.get("horizon") and f"{settings['horizon']:g}"),
        ("Population:", "data_obs" if settings["target"] == "obs" else "the experiment"),
        ("Method:", about.method),
        ("Learner:", settings["learner"] and settings["learner"]["name"]),
        (
            "Prognostic:",
            prognostic and ("formula_obs" if prognostic is True else prognostic["name"]),
        ),
        ("Propensity:", settings["propensity"]),
        ("Obs. loss:", about.loss),
        *(
            (f"{role.capitalize()}:", _by_source(fit, role))
            for role in ("groups", "weights", "offset")
        ),
    ]
    n_clusters = [
        f"{side.n_clusters or 'many'}" if "groups" in side.columns else "-"
        for side in (exp, *(source for source in fit.sources if source.published is None))
    ]
    given = "" if settings["folds"] is None else " (given)"
    n_obs = f"{obs.n_rows}" if obs.published is None else "published"
    right = [
        ("Experimental rows:", f"{exp.n_rows}"),
        ("Observational rows:", f"{n_obs} + {n_shared}" if n_shared else n_obs),
        ("Shared rows:", n_shared and f"{n_shared}"),
        ("Dropped (exp, obs):", f"{exp.n_dropped}, {obs.n_dropped}"),
        ("Clusters:", settings["groups"] is not None and ", ".join(n_clusters)),
        ("Folds x repeats:", f"{about.n_folds} x {about.n_repeats}{given}"),
        ("Replicates:", f"{settings['n_boot']}"),
    ]
    return left, right


def _test_settings(fit: Fit, test: SpecifiedTest) -> _Entries:
    sign = {"two-sided": "not", "larger": "above", "smaller": "below"}[test.alternative]
    null = shown(fit, test.null(fit.description.is_ratio))
    scale = " (log scale)" if fit.description.is_ratio else ""
    return [
        ("Test:", not test.is_plain and f"{sign} {null:g}, {level(test)}"),
        ("Bias bound:", test.bound is not None and f"{test.bound:.6g}{scale}"),
        ("Error cap:", test.max_alpha and percent(test.max_alpha)),
    ]


def _by_source(fit: Fit, role: str) -> str:
    """Return the column that has this role, with its table's name if the tables differ."""
    columns = {x.name: x.columns.get(role) for x in fit.sources if x.published is None}
    if len(set(columns.values())) == 1:
        columns = {"obs": columns.popitem()[1]}
    sides = [("exp", fit.description.exp.columns.get(role)), *columns.items()]
    if len({name for _, name in sides}) == 1:
        return sides[0][1] or ""
    return ", ".join(f"{name} ({side})" for side, name in sides if name)


def _table(
    fit: Fit, corner: str, labels: Any, columns: dict[str, Any], alpha: float = 0.05
) -> TextSafeTable:
    """Return a table of figures on the effect's scale, apart from p-values, weights and rows."""
    formats: dict[str, Any] = {
        "p-value": partial(format_pvalue, alpha=alpha),
        "weight": "{:.4f}".format,
        "rows": lambda count: "" if np.isnan(count) else f"{count:.0f}",
    }
    effects = np.concatenate([x for name, x in columns.items() if name not in formats])
    precision = fit.test.se_exp if fit.test else float(np.abs(fit.selection.ate_exp[0])) / 10
    number = column_format(effects, precision, digits=3 if fit.description.is_ratio else 4)
    cells = [list(map(formats.get(name, number), values)) for name, values in columns.items()]
    return _of_text(corner, labels, dict(zip(columns, cells, strict=True)))


def _of_text(corner: str, labels: Any, columns: dict[str, list[str]]) -> TextSafeTable:
    rows = [list(row) for row in zip(map(str, labels), *columns.values(), strict=True)]
    widths = [
        max(NUMBER_WIDTH, *(len(x) + 1 for x in [name, *cells])) for name, cells in columns.items()
    ]
    return TextSafeTable(
        rows, (WIDTH - sum(widths), *widths), "l" + "r" * len(columns), [corner, *columns]
    )


def _limits(test: SpecifiedTest, lower: Any, upper: Any) -> dict[str, Any]:
    """Return the limits by heading. The tails are unequal, so they are not named as quantiles."""
    if test.alternative == "smaller":
        return {"lower": lower, f"{percent(1 - test.alpha)} upper": upper}
    return {f"{percent(1 - test.alpha)} lower": lower, "upper": upper}


def _error_label(fit: Fit) -> str:
    return "se of log" if fit.description.is_ratio else "std err"


def _effects(fit: Fit, specified: SpecifiedTest) -> TextSafeTable:
    """Return the table of estimates. Only the specified test's interval may assume anything."""
    chosen, test = fit.selection, fit.test and fit.test.combined(fit.shares)
    ate, exp, obs = float(chosen.ate[0]), float(chosen.ate_exp[0]), float(chosen.obs[0])
    gap = "Gap (obs / exp)" if fit.description.is_ratio else "Gap (obs - exp)"
    labels = ["CVCI (robust)", "Experiment only", "Observational only", gap]
    table = np.full((4, 5), np.nan)
    table[:, 0] = ate, exp, obs, obs - exp
    if test is not None:
        table[:2] = _row(specified.robust(fit)), _row(specified.experiment_alone(fit))
        table[1:, 1] = *test.variances.std_errors, test.variances.gap_error
        if len(fit.sources) > 1:  # their mean is chosen to suit the experiment; see their own table
            table[2:, 1] = np.nan
        elif se := table[3, 1]:
            reach = -special.stdtrit(test.variances.df, specified.alpha / 2) * se
            table[3, 2] = 2 * special.stdtr(test.variances.df, -abs(obs - exp) / se)
            if not specified.is_one_sided:  # the headings would make it look one-sided
                table[3, 3:] = obs - exp - reach, obs - exp + reach
    if fit.replicates is not None:
        table[0, 1] = fit.replicates.usable().ate.std(ddof=1)
    if specified.bound is not None:
        labels.insert(0, "CVCI (capped)" if specified.max_alpha else "Bounded bias")
        table = np.vstack([_row(specified.finding(fit)), table])
    estimates, lower, upper = shown(fit, table[:, [0, 3, 4]]).T
    columns = {"estimate": estimates, _error_label(fit): table[:, 1], "p-value": table[:, 2]}
    return _table(fit, "", labels, columns | _limits(specified, lower, upper), specified.alpha)


def _row(found: Finding) -> list[float]:
    return [found.estimate, np.nan, found.pvalue, found.lower, found.upper]


def _bounds(fit: Fit, test: SpecifiedTest, bounds: Any) -> TextSafeTable:
    *effects, pvalues, weights = np.transpose([astuple(x) for x in test.under_bounds(fit)])
    estimates, lower, upper = shown(fit, effects)
    columns = {"estimate": estimates, "weight": weights, "p-value": pvalues}
    corner = "If the log bias is" if fit.description.is_ratio else "If the bias is"
    labels = [f"at most {bound:.6g}" for bound in bounds]
    return _table(fit, corner, labels, columns | _limits(test, lower, upper), test.alpha)


def _subgroups(fit: Fit, test: SpecifiedTest) -> TextSafeTable:
    null = test.null(fit.description.is_ratio)
    table = effects_table(fit, test.alpha, test.alternative, null).iloc[1:]
    columns = {
        "estimate": table["estimate"],
        "exp. only": table["estimate_exp"],
        "p-value": table["p_value"],
    }
    labels = [f"{name} (n = {n})" for name, n in table["nobs_exp"].items()]
    limits = _limits(test, table["ci_lower"], table["ci_upper"])
    return _table(fit, f"By {fit.description.settings['by']}", labels, columns | limits, test.alpha)


def _arms(fit: Fit, figure: str) -> TextSafeTable:
    table = arms_as_text(fit).rename(columns={"nobs": "rows", "std_err": "std err"})
    names = {"data_exp": "Experiment"}
    if len(fit.sources) == 1:
        names[apart_from_experiment(fit.sources[0].name)] = "Observational"
    labels = [f"{names.get(source, source)}, {arm_label(fit, arm)}" for source, arm in table.index]
    columns = {str(name): cells.tolist() for name, cells in table.items()}
    return _of_text(f"Unadjusted {figure}", labels, columns)


def _sources(fit: Fit) -> TextSafeTable:
    table = sources_table(fit)
    columns = {
        "estimate": shown(fit, table["estimate"]),
        _error_label(fit): table["std_err"],
        "gap": shown(fit, table["gap"]),
        "weight": table["weight"],
    }
    if not fit.is_of_estimates:
        columns["rows"] = table["nobs"]
    return _table(fit, "Source", table.index, columns)


def _coefficients(fit: Fit, table: pd.DataFrame, alpha: float) -> TextSafeTable:
    if table.shape[1] == 1:
        sizes = table["coef"].abs()
        number = column_format(sizes, sizes[sizes > 1e-9 * sizes.max()].min(), digits=3)
        rows = [[str(name), number(x)] for name, x in table["coef"].items()]
        return TextSafeTable(rows, (WIDTH - 14, 14), "lr", ["", "coef"], is_shown_last=True)
    values, fitted = table.to_numpy(copy=True), fit.coefficients
    errors = values[:, 1]
    number = column_format(
        values[:, [0, 1, 4, 5]].ravel(), errors[errors > 0].min(initial=np.inf), 2
    )
    # A test of these would be a test of the effect that ignores the bias.
    values[fitted.involves_treatment[~fitted.aliased] | (not fit.has_arms), 2:] = np.nan
    rows = []
    for name, (coef, se, score, pvalue, *interval) in zip(table.index, values, strict=True):
        z = "" if np.isnan(score) else format(score, ".2f" if abs(score) < 1e3 else ".0e")
        cells = [number(coef), number(se), z, format_pvalue(pvalue), *map(number, interval)]
        rows.append([str(name), *cells])
    wide = NUMBER_WIDTH
    headers = ["", "coef", "std err", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    return TextSafeTable(
        rows, (19, wide, wide, 8, 7, wide, wide), "lrrrrrr", headers, is_shown_last=True
    )
