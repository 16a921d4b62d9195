"""The labels, counts and settings that reports print, as plain data."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from cvcistats._core.criterion import Criterion, Deviance
from cvcistats._core.measures import Measure
from cvcistats._core.rows import Array, is_binary
from cvcistats._design.experiment import Experiment
from cvcistats._design.observational import TableSource
from cvcistats._design.study import Source, Study
from cvcistats._fitting.options import FitOptions
from cvcistats._fitting.plan import Plan
from cvcistats._observational.source import SourceFit


@dataclass(frozen=True, kw_only=True)
class SourceDescription:
    name: str
    outcome: str
    treatment: str | None
    columns: dict[str, str]  # those given as groups, weights and offset
    n_rows: int  # complete ones; for data_obs, without those shared with the experiment
    n_dropped: int
    n_left_out: int = 0  # by `subset` and `control`
    n_clusters: int | None  # None if there are none, or they were not counted
    n_shared: int = 0  # rows that it takes from the experiment
    published: str | None = None  # what it is of, if it is a `Published`


@dataclass(frozen=True, kw_only=True)
class Description:
    exp: SourceDescription
    obs: SourceDescription  # of the first table, with the rows of all
    contrast: tuple[Any, Any] | None  # the treated level, then the control's
    estimand: str
    is_ratio: bool = False
    is_survival: bool = False
    has_competing: bool = False
    has_coefficients: bool = True
    method: str
    loss: str
    n_folds: int
    n_repeats: int
    settings: dict[str, Any]  # under the names of cvci's arguments, fit for JSON


def describe(
    study: Study, options: FitOptions, plan: Plan, sources: list[SourceDescription]
) -> Description:
    exp, reported, measure = (
        study.exp.reader,
        study.sources[study.reported],
        study.spec.chosen_measure,
    )
    tables = [source for source in sources if source.published is None]
    in_exp = SourceDescription(
        name="data_exp",
        outcome=exp.formula.outcome_label,
        treatment=exp.arms.column if exp.arms else None,
        columns=dict(exp.extras),
        n_rows=len(study.rows),
        n_dropped=int(np.count_nonzero(~study.exp.kept)),
        n_left_out=len(study.exp.kept_as_given) - len(study.exp.kept),
        n_clusters=int(study.rows.key.max()) + 1 if "groups" in exp.extras else None,
    )
    return Description(
        exp=in_exp,
        obs=replace(
            sources[study.reported],
            n_rows=sum(source.n_rows for source in tables),
            n_dropped=sum(source.n_dropped for source in tables),
            n_shared=max(source.n_shared for source in sources),
            n_clusters=sum(x.n_clusters or 0 for x in tables)
            if all(x.n_clusters for x in tables)
            else None,
        ),
        contrast=(exp.arms.treated, exp.arms.control) if exp.arms else None,
        estimand=estimand_name(
            measure,
            exp.arms is not None,
            exp.criterion,
            study.rows.outcome,
            exp.has_exposure,
            exp.formula.has_competing,
        ),
        is_ratio=measure.is_ratio,
        is_survival=measure.needs_times,
        has_competing=exp.formula.has_competing,
        has_coefficients=reported.has_coefficients,
        method=plan.experiment.method.label,
        loss=loss_name(study.tables[0].cohort.reader.criterion)
        if reported.has_coefficients
        else "",
        n_folds=plan.splitter.n_folds,
        n_repeats=plan.n_repeats,
        settings=plain_settings({**vars(study.spec), **vars(options)}),
    )


def describe_source(exp: Experiment, source: Source, fit: SourceFit[Any]) -> SourceDescription:
    reader = source.cohort.reader if isinstance(source, TableSource) else exp.reader
    about = SourceDescription(
        name=source.name,
        outcome=reader.formula.outcome_label,
        treatment=reader.arms.column if reader.arms else None,
        columns={},
        n_rows=fit.row_counts.n_rows,
        n_dropped=fit.row_counts.n_dropped,
        n_shared=source.n_shared,
        n_clusters=None,
    )
    if not isinstance(source, TableSource):
        return replace(about, published=source.result.of)
    return replace(
        about,
        columns=dict(reader.extras),
        n_left_out=source.cohort.n_left_out,
        n_clusters=source.n_keys if "groups" in reader.extras else None,
    )


def estimand_name(
    measure: Measure,
    has_arms: bool,
    criterion: Criterion,
    outcome: Array,
    has_exposure: bool,
    has_competing: bool = False,
) -> str:
    if not has_arms:
        return "mean"
    if has_competing:
        return measure.labels.get("competing", measure.labels["any"])
    family = criterion.family if isinstance(criterion, Deviance) else None
    kinds = {
        "count": has_exposure or isinstance(family, families.Poisson | families.NegativeBinomial),
        "binary": isinstance(family, families.Binomial) or is_binary(outcome),
        "any": True,
    }
    order = ("count", "binary", "any") if has_exposure else ("binary", "count", "any")
    return next(measure.labels[kind] for kind in order if kinds[kind] and kind in measure.labels)


def loss_name(criterion: Criterion) -> str:
    return f"{criterion.name}, Ridge({criterion.ridge:g})" if criterion.ridge else criterion.name


def plain_settings(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keywords with any objects described, since JSON cannot hold them."""
    settings = dict(keywords)
    settings["rng"] = settings.pop("seed")
    if (family := settings["family"]) is not None:
        settings["family"] = family_settings(family)
    for keyword in "learner", "prognostic":
        settings[keyword] = estimator_settings(settings.get(keyword))
    return {name: for_json(value) for name, value in settings.items()}


def estimator_settings(estimator: Any) -> Any:
    if not hasattr(estimator, "get_params"):
        return estimator
    return {"name": type(estimator).__name__, "params": for_json(estimator.get_params())}


def family_settings(family: Any) -> dict[str, Any]:
    shape = {k: getattr(family, k) for k in ("alpha", "var_power") if hasattr(family, k)}
    return {"name": type(family).__name__, "link": type(family.link).__name__, **shape}


def for_json(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): for_json(item) for key, item in value.items()}
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, np.ndarray | pd.Series) and np.asarray(value).dtype.kind in "biu":
        return value.tolist()  # the quick way, for a million fold labels
    if isinstance(value, list | tuple | range | np.ndarray | pd.Series | pd.Index):
        return [for_json(item) for item in value]
    return repr(value)
