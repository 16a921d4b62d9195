"""A fit as JSON. Later formats must keep these keys and their meaning."""

import json
from collections.abc import Mapping
from typing import Any

import pandas as pd

from cvcistats._fitting.description import for_json
from cvcistats._fitting.fit import Fit
from cvcistats._inference.robust import Alternative, RobustTest
from cvcistats._report.arms import arms_table
from cvcistats._report.effects import (
    bounded_bias,
    bounds_table,
    effects_table,
    rows_gained,
    shown,
    sources_table,
)
from cvcistats._report.specified import Finding, SpecifiedTest
from cvcistats._version import __version__

FORMAT_VERSION = 1
_SIDES: tuple[Alternative, ...] = "larger", "smaller"


def as_json(
    fit: Fit,
    coefficients: pd.DataFrame,
    inference: Mapping[str, Any] | None,
    test: SpecifiedTest,
) -> str:
    folds, fit = _fold_numbers(fit), fit.without_cells()
    about, chosen = fit.description, fit.selection
    null, notes = test.null(about.is_ratio), [*test.doubts(fit), *fit.notes]
    record: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "cvcistats_version": fit.computed_by,
        "written_by": __version__,
        "settings": about.settings | {"folds": folds},
        "estimand": about.estimand,
        "contrast": about.contrast
        and dict(zip(("treated", "control"), about.contrast, strict=True)),
        "rows": {
            "exp": about.exp.n_rows,
            "obs": about.obs.n_rows,
            "shared": about.obs.n_shared,
            "dropped_exp": about.exp.n_dropped,
            "dropped_obs": about.obs.n_dropped,
        },
        "ate": chosen.ate[0],
        "ate_exp": chosen.ate_exp[0],
        "ate_obs": chosen.obs[0],
        "lambda": chosen.lambda_[0],
        "weight": chosen.weight[0],
        "robust": fit.test and _robust(fit.test),
        "test": fit.test and _specified(fit, test),
        "is_log_scale": about.is_ratio,
        "effects": fit.test
        and _rows(effects_table(fit, test.alpha, test.alternative, null), "subgroup"),
        "heterogeneity_pvalue": fit.subgroups and fit.subgroups.heterogeneity_pvalue,
        "sources": _rows(sources_table(fit), "name"),
        "arms": fit.arms and arms_table(fit).reset_index().to_dict(orient="records"),
        "rows_gained": None if fit.is_of_estimates else fit.test and rows_gained(fit),
        "inference": inference,
        "coefficients": coefficients.to_dict(orient="index"),
        "warnings": [note.in_full for note in notes if note.is_doubt],
        "notes": [note.in_full for note in notes if not note.is_doubt],
    }
    if test.bounds is not None:
        bounded = bounded_bias(fit, test.alpha, test.alternative, test.max_alpha)
        record["bias_bounds"] = bounds_table(bounded, test.bounds, null).to_dict(orient="records")
    return json.dumps(for_json(record), indent=2, allow_nan=False)


def _fold_numbers(fit: Fit) -> Any:
    """Return the given folds as numbers that repeat the fit. Other labels may be people's IDs."""
    labels, numbers = fit.description.settings.get("folds"), range(-1, fit.description.n_folds + 1)
    if not isinstance(labels, list) or all(x is None or x in numbers for x in labels):
        return labels
    return pd.factorize(pd.Series(map(str, labels)))[0]


def _rows(table: pd.DataFrame, label: str) -> Any:
    return table.reset_index(names=label).to_dict(orient="records")


def _specified(fit: Fit, test: SpecifiedTest) -> dict[str, Any]:
    """Return the test as it was given, and what it found on the printed scale."""

    def figures(found: Finding) -> dict[str, Any]:
        return {
            "estimate": shown(fit, found.estimate),
            "ci_lower": shown(fit, found.lower),
            "ci_upper": shown(fit, found.upper),
            "p_value": found.pvalue,
            "weight": found.weight,
            "is_significant": test.rejects(found),
        }

    bounds = test.bounds if test.bound is None else test.bound
    alone = figures(test.experiment_alone(fit))
    return {**vars(test), "max_bias": bounds, **figures(test.finding(fit)), "experiment": alone}


def _robust(test: RobustTest) -> dict[str, Any]:
    """Return the inference that needs no bootstrap. One-sided bounds are at 97.5%, as in trials."""
    one_sided: dict[str, Any] = {
        side: {"conf_int": test.interval(0.025, side), "pvalue": float(test.pvalue(0.0, side))}
        for side in _SIDES
    }
    return {
        "conf_int": test.interval(0.05),
        "pvalue": float(test.pvalue(0.0)),
        **one_sided,
        "ate_exp_se": test.se_exp,
        "ate_exp_conf_int": test.usual_interval(0.05),
        "df": test.variances.df,
    }
