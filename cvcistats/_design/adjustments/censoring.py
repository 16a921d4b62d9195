"""The keyword `censoring`: which covariates each table's dropout may depend on, and the notes."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import pandas as pd

from cvcistats._core.censoring import FEWEST_TO_FIT, Dropout
from cvcistats._core.censoring_weights import LARGEST_WEIGHT
from cvcistats._core.errors import Message, Note, listing
from cvcistats._core.phrases import argument, joined
from cvcistats._core.rows import Array, arm_name
from cvcistats._design.formulas.encoder import Encoder
from cvcistats._design.formulas.formula import Formula, Scope
from cvcistats._design.formulas.parsing import parse
from cvcistats._design.tables.dropout import DropoutModels
from cvcistats._design.tables.prepared import Prepared
from cvcistats._design.tables.reader import Reader, incomplete, is_complete
from cvcistats._design.tables.row_maker import schema_of
from cvcistats._design.tables.table import covariate_contents


def with_named_covariates(tables: list[Prepared], text: str, scope: Scope) -> list[Prepared]:
    """Return the tables with the user's own formula for censoring, whose columns all must have."""
    prepared = []
    for table in tables:
        formula = _parsed(table, text, scope)
        others = {table.treatment, *table.formula.outcome_columns}
        if formula.outcome_label or not formula.uses or others & {*formula.uses}:
            raise Message(
                "{censoring=text} must name covariates only, as each arm has its own model.",
                'Write it as in "~ age + stage".',
            ).error(text=text)
        prepared.append(replace(table, censoring=formula))
    return prepared


def with_formulas_covariates(tables: list[Prepared]) -> list[Prepared]:
    """Return the tables, which are in memory, with the formulas of censoring="adjust".

    A source has the terms of its own formula and of the experiment's. The experiment has them all.
    """
    exp, others = tables[0], {c for x in tables for c in (x.treatment, *x.formula.outcome_columns)}
    prepared = [
        _with_terms(table, tables if table is exp else [table, exp], others) for table in tables
    ]
    if not any(table.censoring for table in prepared):
        raise Message(
            '{censoring="adjust"} uses the covariates of the formulas, and there are none.',
            'Name some, as in {censoring="~ age + stage"}.',
        ).error()
    return prepared


def _with_terms(table: Prepared, lenders: list[Prepared], others: set[str]) -> Prepared:
    frame, formulas = table.opened.table.frame, [x.formula for x in lenders]
    assert frame is not None
    usable = {name for x in formulas for name in x.uses if name in frame} - others
    notes, borrowed = [], sorted(usable - {*table.formula.uses})
    if borrowed and (
        gaps := incomplete(frame[is_complete(frame, table.formula.columns)], borrowed)
    ):
        usable -= {*gaps}
        note = Message(
            "Censoring in {source} is not adjusted for {names}, which some of its rows lack.",
            'Fill them in, or pass {missing="adjust"}.',
        ).doubt(source=table.opened.source, names=listing(gaps))
        notes.append(note)
    if terms := [term for x in formulas for term in x.covariate_terms(others, usable)]:
        names = {name: x for formula in formulas for name, x in formula.names.items()}
        formula = _parsed(table, "~ " + " + ".join(dict.fromkeys(terms)), names)
        table = replace(table, censoring=formula)
    else:
        message = Message("{source} has no covariates, so its censoring is not adjusted.")
        notes.append(message.doubt(source=table.opened.source))
    return replace(table, opened=replace(table.opened, notes=[*table.opened.notes, *notes]))


def with_indicators(table: Prepared) -> Prepared:
    """Return the table with a term of censoring for each of its columns that was filled in."""
    if (formula := table.censoring) is None:
        return table
    flags = [flag for name, (_, flag) in table.fills.items() if name in formula.uses]
    terms = [formula.quoted(flag) for flag in flags if flag not in formula.uses]
    text = " + ".join([formula.text, *terms])
    return replace(table, censoring=_parsed(table, text, formula.names))


def _parsed(table: Prepared, text: str, scope: Scope) -> Formula:
    opened, engine = table.opened, table.formula.engine_name
    label, columns = argument("censoring"), opened.table.columns
    return parse(text, label, engine, scope, opened.source, columns, has_outcome=False)


def with_dropout_models(reader: Reader, formula: Formula | None) -> Reader:
    if formula is None:
        return reader
    design_of = partial(_design, replace(reader, formula=formula))
    return replace(reader, dropout=DropoutModels(formula=formula, design_of=design_of))


def _design(reader: Reader, frame: pd.DataFrame) -> Array:
    schema, formula = schema_of(reader, covariate_contents(reader, frame))
    encoder = Encoder(formula, schema, schema.conform(frame, reader.source), reader.source)
    return encoder.matrix(encoder.template, reader.source)


def censoring_notes(readers: Sequence[Reader]) -> Iterator[Note]:
    """Yield what was done about the tables' censoring, once their rows have become arrays."""
    sources, exceptions = defaultdict(list), list[Note]()
    for reader in readers:
        if (dropout := reader.dropout) is not None:
            exceptions += _exceptions(reader, dropout.latest)
            if any(model.can_be_fitted for model in dropout.latest.values()):
                sources[", ".join(dropout.formula.uses)].append(reader.source)
    for terms, adjusted in sources.items():
        yield Message("Censoring in {sources} is adjusted for {terms}, within each arm.").note(
            sources=joined(adjusted, " and "), terms=terms
        )
    yield from exceptions


def _exceptions(reader: Reader, models: dict[int, Dropout]) -> Iterator[Note]:
    if n_floored := sum(model.n_floored for model in models.values() if model.can_be_fitted):
        yield Message(
            "In {count:,} rows of {source}, the modelled chance to stay in follow-up is raised to "
            "a floor, 1/{most} of the arm's, which limits their weight."
        ).note(source=reader.source, count=n_floored, most=LARGEST_WEIGHT)
    unfitted = {
        cell: model.n_dropouts
        for cell, model in models.items()
        if cell >= 0 and model.n_dropouts and model.n_columns and not model.can_be_fitted
    }
    if unfitted:
        is_doubt = max(unfitted.values()) >= FEWEST_TO_FIT
        yield Message(
            "Too few rows of {source} dropped out for a model of censoring: {counts}. There it is "
            "taken as independent, as by Kaplan and Meier.",
            'Name fewer terms, as in {censoring="~ age"}.' if is_doubt else "",
        ).note(
            is_doubt,
            source=reader.source,
            counts=", ".join(f"{n:,} in {_cell_name(reader, x)}" for x, n in unfitted.items()),
        )


def _cell_name(reader: Reader, cell: int) -> str:
    arm = f"the {arm_name(bool(cell % 2))} arm"
    if (subgroups := reader.subgroups) is None:
        return arm
    return f"{arm} of {subgroups.column} = {subgroups.levels[cell // 2]!r}"
