"""Open the tables, parse their formulas, and apply the keywords that change rows or terms."""

from dataclasses import replace
from typing import Any

import pandas as pd

from cvcistats._core.errors import Message, listing
from cvcistats._core.limits import MOST_SURVIVAL_CELLS
from cvcistats._core.measures import MEASURES, default_measure
from cvcistats._core.phrases import DATA_EXP, argument
from cvcistats._design.adjustments.censoring import (
    with_formulas_covariates,
    with_indicators,
    with_named_covariates,
)
from cvcistats._design.adjustments.missing import with_fills
from cvcistats._design.adjustments.subgroups import with_subgroup_terms
from cvcistats._design.checks.identifiers import identifying_columns
from cvcistats._design.formulas.formula import Scope
from cvcistats._design.formulas.parsing import parse
from cvcistats._design.formulas.quoting import may_name
from cvcistats._design.formulas.treatment import treatment_columns
from cvcistats._design.given import labels_of, table_formulas
from cvcistats._design.spec import CENSORING, ModelSpec
from cvcistats._design.tables.arms import arm_keys, chosen_arms, within_arms
from cvcistats._design.tables.opening import Opened
from cvcistats._design.tables.prepared import Prepared
from cvcistats._design.tables.subset import within_subset
from cvcistats._design.tables.table import MemoryTable


def open_tables(
    spec: ModelSpec, data_exp: Any, given: dict[str, Any], scope: Scope
) -> list[Prepared]:
    """Return the experiment and then each source that has rows, all within their subsets."""
    formulas = table_formulas(spec.formula_obs, spec.formula_exp, given)
    spec.check_settings(formulas)
    opened: dict[str | None, Opened] = {None: Opened.of(data_exp, DATA_EXP)}
    opened |= {name: Opened.of(given[name], labels_of(name, len(given))[0]) for name in formulas}

    def parsed(name: str | None, text: Any, label: str) -> Prepared:
        condition = spec.setting("subset", name)
        others = [x.table for k, x in opened.items() if spec.setting("subset", k) == condition]
        own = within_subset(opened[name], condition, scope, others)
        formula = parse(text, label, spec.engine, scope, own.source, own.table.columns)
        return Prepared(name=name, opened=own, formula=formula)

    tables = [parsed(name, x, labels_of(name, len(given))[1]) for name, x in formulas.items()]
    # It is parsed last, since a user who gave one formula knows it as formula_obs.
    tables.insert(0, parsed(None, spec.formula_exp, argument("formula_exp")))
    columns = treatment_columns([(x.formula, spec.setting("treatment", x.name)) for x in tables])
    return [replace(x, treatment=name) for x, name in zip(tables, columns, strict=True)]


def chosen_measure(measure: str | None, tables: list[Prepared]) -> str:
    """Return the measure's name, once it is known to suit the outcome."""
    is_survival = bool(tables[0].formula.survival)
    for formula in (table.formula for table in tables):
        if bool(formula.survival) != is_survival:
            raise Message(
                "Surv(time, event) is the outcome of only some formulas: {formula_exp} and {label} "
                "differ. Write it in all."
            ).error(label=formula.label)
    has_competing = tables[0].formula.has_competing
    if any(table.formula.has_competing != has_competing for table in tables):
        raise Message(
            "Only some formulas have competing= in Surv, so they are of different outcomes.",
            "Write it in all. For a table without such events, give a condition that none meets.",
        ).error()
    choices = [
        name
        for name, each in MEASURES.items()
        if each.needs_times == is_survival and (each.allows_competing or not has_competing)
    ]
    if measure is not None and measure not in choices:
        outcome = "Surv(time, event)" if is_survival else "an outcome that is not Surv(time, event)"
        raise Message(
            "{measure=name} cannot be combined with {outcome}. Choose from {choices}."
        ).error(
            name=measure,
            outcome="competing risks" if has_competing else outcome,
            choices=listing(choices),
        )
    return measure or default_measure(is_survival, has_competing)


def prepare(spec: ModelSpec, tables: list[Prepared], scope: Scope) -> tuple[list[Prepared], Any]:
    """Return the tables under the keywords that change them, and any treated level that is set."""
    exp, treated = tables[0], spec.treated
    if spec.control is not None:
        arms = chosen_arms(exp.opened, exp.treatment, spec.treated, spec.control)
        known, treated = arm_keys(exp.opened, exp.treatment), arms[0]
        tables = [
            replace(x, opened=within_arms(x.opened, x.treatment, arms, known)) for x in tables
        ]
    if spec.censoring not in CENSORING:
        tables = with_named_covariates(tables, spec.censoring, scope)
    if spec.missing == "adjust":
        tables = with_fills(tables, spec.by, scope)
    if spec.by is not None:
        tables = with_subgroup_terms(tables, spec.by, scope)
    if spec.chosen_measure.needs_times:
        tables = [_in_memory(spec, table, tables[0]) for table in tables]
    if spec.censoring == "adjust":
        tables = with_formulas_covariates(tables)
    return list(map(with_indicators, tables)), treated


def _in_memory(spec: ModelSpec, table: Prepared, exp: Prepared) -> Prepared:
    """Return the table with the columns that it may need in memory, where times can be sorted."""
    given = table.opened.table
    if given.frame is not None:
        return table
    wanted = {*exp.variables, *table.formula.columns, *spec.extras(table.name).values()}
    wanted |= {indicator for _, indicator in table.fills.values()}
    wanted |= set(identifying_columns(given.columns))
    columns = [
        name
        for name in given.columns
        if name in wanted or (isinstance(spec.reweight, str) and may_name(spec.reweight, name))
    ]
    n_rows = sum(given.collect(len, columns[:1]))
    if n_rows * len(columns) > MOST_SURVIVAL_CELLS:
        raise Message(
            "Survival reads {source} into memory, and {n_rows:,} rows by {width} columns pass the "
            "limit of {most:,} cells. Use fewer terms, or sample its rows."
        ).error(
            source=table.opened.source, n_rows=n_rows, width=len(columns), most=MOST_SURVIVAL_CELLS
        )
    parts = given.collect(lambda part: part, columns)
    frame = pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
    return replace(table, opened=replace(table.opened, table=MemoryTable(frame, None)))
