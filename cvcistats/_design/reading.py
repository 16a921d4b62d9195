"""Read the prepared tables: the experiment's complete rows, one contrast, and the shared arms."""

import json
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cvcistats._core.errors import Message, Note, reason_of
from cvcistats._core.phrases import argument
from cvcistats._design.adjustments.censoring import with_dropout_models
from cvcistats._design.cohort import Cohort, with_shared_arm
from cvcistats._design.criteria import choose_criteria
from cvcistats._design.experiment import Experiment
from cvcistats._design.formulas.formula import Formula, missing_column
from cvcistats._design.formulas.guesses import column_notes
from cvcistats._design.formulas.treatment import Treatment, code_arms, experiment_levels, respelt
from cvcistats._design.spec import ModelSpec
from cvcistats._design.tables.dropped import mostly_dropped_notes, no_complete_rows
from cvcistats._design.tables.frames import check_unrepeated
from cvcistats._design.tables.partitions import count_levels
from cvcistats._design.tables.prepared import Prepared
from cvcistats._design.tables.reader import Reader


def read_tables(
    spec: ModelSpec, tables: list[Prepared], treated: Any
) -> tuple[Experiment, list[Cohort], list[Note]]:
    """Return the experiment, which is the first of `tables`, the cohorts, and the notes on both."""
    notes, readers = [note for table in tables for note in table.opened.notes], []
    for table in tables:
        opened = table.opened
        _check_columns(spec, table, tables)
        reader = make_reader(spec, table.name, opened.source, table.formula, opened.codes)
        readers.append(with_dropout_models(reader, table.censoring))
    given = tables[0].opened
    kept = readers[0].complete(given.frame)
    if not (n_kept := int(np.count_nonzero(kept))):
        raise no_complete_rows(given.table, readers[0])
    notes += mostly_dropped_notes(given.table, readers[0], n_kept, len(kept) - n_kept)
    frame = given.frame if kept.all() else given.frame[kept].reset_index(drop=True)

    counts: list[Counter[Any]] = [Counter() for _ in tables]
    if column := tables[0].treatment:
        levels, treatments = experiment_levels(frame[column], column), []
        for table, found in zip(tables, counts, strict=True):
            name, opened = table.treatment, table.opened
            if table.name is not None:
                for report in opened.table.collect(partial(count_levels, name), [name]):
                    found.update(report)
            own = Treatment(table.formula, name, levels, opened.codes.get(name, {}))
            own, spelling_notes = respelt(own, found, opened.source)
            treatments.append(own)
            notes += spelling_notes
        codings, level_notes = code_arms(treatments, treated)
        readers = [replace(x, arms=arms) for x, arms in zip(readers, codings, strict=True)]
        notes += [*_guess_notes(spec, tables), *level_notes]

    exp = Experiment(
        reader=readers[0], frame=frame, kept=kept, positions=given.positions, fills=tables[0].fills
    )
    cohorts = []
    for table, reader, found in list(zip(tables, readers, counts, strict=True))[1:]:
        cohort = Cohort(
            name=str(table.name),
            reader=reader,
            table=table.opened.table,
            n_left_out=table.opened.n_left_out,
            fills=table.fills,
        )
        if reader.arms is not None:
            sizes: Counter[bool] = Counter()
            for level, count in found.items():
                sizes[reader.arms.is_treated(level, reader.source)] += count
            cohort, sharing_notes = with_shared_arm(cohort, exp, given.frame, sizes)
            notes += sharing_notes
        cohorts.append(cohort)
    return exp, cohorts, notes


def make_reader(
    spec: ModelSpec, name: str | None, source: str, formula: Formula, codes: Mapping[str, Any]
) -> Reader:
    """Return the reader of the source `name`, or else of the experiment."""
    extras, keeps = spec.extras(name), name is None and spec.missing == "adjust"
    required = [*(formula.uses if keeps else formula.columns), *extras.values()]
    return Reader(
        source=source,
        formula=formula,
        extras=extras,
        required=tuple(dict.fromkeys(required)),
        drops_missing=spec.missing != "raise",
        criterion=choose_criteria(spec.family, spec.loss)[name is not None],
        codes=codes,
        measure=spec.chosen_measure,
        horizon=spec.horizon,
        keeps_missing_outcomes=keeps,
    )


def _check_columns(spec: ModelSpec, table: Prepared, tables: list[Prepared]) -> None:
    source, columns = table.opened.source, table.opened.table.columns
    extras = spec.extras(table.name)
    for role, column in extras.items():
        if column not in columns:
            # The advice names each table that has its column, so that following it is enough.
            having = {
                "exp" if x.name is None else x.name if len(tables) > 2 else "obs": own
                for x in tables
                if (own := spec.setting(role, x.name)) in x.opened.table.columns
            }
            is_clear = len(tables) == 2 or not any(x.name in ("exp", "obs") for x in tables)
            advice = "If it has no {role}, pass {having}." if having and is_clear else ""
            raise Message("{lacking}", advice).error(
                lacking=reason_of(missing_column(source, column, columns)),
                role=role,
                having=argument(role, json.dumps(having, ensure_ascii=False)),
            )
    check_unrepeated(
        columns, [*table.formula.outcome_columns, *table.variables, *extras.values()], source
    )


def _guess_notes(spec: ModelSpec, tables: list[Prepared]) -> Iterator[Note]:
    """Yield doubts about treatments that were not named. One table's choice settles its like."""
    settled = {x.treatment for x in tables if spec.setting("treatment", x.name)}
    is_alike = len({table.treatment for table in tables}) == 1
    for table in tables:
        if table.treatment not in settled:
            settled.add(table.treatment)
            yield from column_notes(
                table.formula, table.treatment, table.opened.table.frame, spec.by, is_alike
            )
