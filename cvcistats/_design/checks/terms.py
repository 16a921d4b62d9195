"""Doubts about terms: constant ones, likely identifiers, and outcomes on two scales."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cvcistats._core.errors import Message, Note, listing
from cvcistats._design.formulas.encoder import Conformed, Encoder
from cvcistats._design.formulas.formula import Formula, Use
from cvcistats._design.tables.prepared import Fills
from cvcistats._design.tables.reader import Reader
from cvcistats._design.tables.row_maker import Design
from cvcistats._design.tables.table import Table

_MANY_LEVELS = 20
_SLOW_LEVELS = 100


def term_notes(design: Design, reader: Reader, table: Table, fills: Fills) -> Iterator[Note]:
    yield from _identifier_notes(design.encoder, table)
    # The user did not write the indicators of gaps, and so could not remove one.
    added = {reader.formula.quoted(indicator) for _, indicator in fills.values()}
    if constant := [x for x in _constant_terms(design, reader, table) if x not in added]:
        yield Message(
            "{label} has {terms}, which is constant in {source} and so adjusts for nothing.",
            "Check its columns and the values that it compares them with, or remove it.",
        ).doubt(label=reader.formula.label, terms=listing(constant), source=reader.source)


def outcome_scale_notes(exp: Formula, obs: Formula) -> Iterator[Note]:
    is_same_column = not exp.survival and exp.outcome_columns == obs.outcome_columns
    if is_same_column and exp.outcome_functions != obs.outcome_functions:
        yield Message(
            "The outcome is {in_exp} in {formula_exp} but {in_obs} in {label}. The two effects are "
            "averaged, so they must be on one scale."
        ).doubt(in_exp=exp.outcome_label, in_obs=obs.outcome_label, label=obs.label)


def _identifier_notes(encoder: Encoder, table: Table) -> Iterator[Note]:
    for factor, levels in encoder.factor_levels.items():
        n_levels, n_rows = len(levels), encoder.template.n_rows
        if n_levels < _MANY_LEVELS or 4 * n_levels < n_rows:
            continue
        if table.frame is None:
            n_rows = max(n_rows, sum(table.collect(len, table.columns[:1])))
        if n_rows < n_levels * (4 if n_levels >= _SLOW_LEVELS else 2):
            note = Message(
                "{factor} has {count:,} levels in {n_rows:,} rows of {source}, and looks like an "
                "identifier. It gets a column for each, which makes the fit slow and unstable.",
                "Remove it from {label}, or pass it as {groups}.",
            ).doubt(
                factor=factor,
                count=n_levels,
                n_rows=n_rows,
                source=encoder.source,
                label=encoder.formula.label,
            )
            yield replace(note, warns_first=True)


def _constant_terms(design: Design, reader: Reader, table: Table) -> list[str]:
    """Return the terms that do not vary, and the constant parts of interactions that do."""
    encoder, formula = design.encoder, design.encoder.formula
    in_term: dict[tuple[str, ...], list[int]] = {term: [] for term in formula.terms}
    for column, term in enumerate(encoder.terms):
        in_term.setdefault(term, []).append(column)
    terms, factors = {}, set()
    for term, columns in in_term.items():
        flat = [design.constant[column] for column in columns]
        if term and all(flat):
            terms[":".join(formula.written(factor) for factor in term)] = columns
        elif len(term) > 1 and any(flat):
            factors |= {f for f in term if set(formula.reads[f].values()) - {Use.BARE, Use.FACTOR}}
    if not terms and not factors:
        return []
    summarise = partial(_distinct_values, encoder, terms, sorted(factors))
    reports = [summarise(encoder.template)]
    if table.frame is None and any(len(values) < 2 for values in reports[0].values()):
        reports += table.collect(partial(_on_partition, encoder, reader, summarise), reader.columns)
    found = {name: set().union(*(r.get(name, ()) for r in reports)) for name in reports[0]}
    # Without an intercept, a column of ones stands in for it.
    return [
        name
        for name, values in found.items()
        if len(values) == 1 and (encoder.has_intercept or values != {(1.0,)})
    ]


def _on_partition(encoder: Encoder, reader: Reader, summarise: Any, part: pd.DataFrame) -> Any:
    rows, _ = reader.select(part.reset_index(drop=True))
    return summarise(encoder.schema.conform(rows, reader.source)) if len(rows) else {}


def _distinct_values(
    encoder: Encoder, terms: dict[str, list[int]], factors: Sequence[str], rows: Conformed
) -> dict[str, set[Any]]:
    """Return enough values of each term and factor to tell whether it varies."""
    found: dict[str, set[Any]] = {}
    if terms:
        matrix = encoder.matrix(rows, encoder.source)
        for name, columns in terms.items():
            values = matrix[:, columns]
            found[name] = {tuple(values.min(axis=0)), tuple(values.max(axis=0))}
    for factor in factors:
        values = np.asarray(encoder.formula.preview(factor, rows.arrays))
        if values.ndim == 1:
            found[factor] = set(pd.unique(values)[:2])
    return found
