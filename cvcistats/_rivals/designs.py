"""The rows of a study with one table, as the rival estimators need them."""

from dataclasses import replace
from typing import Any

import numpy as np

from cvcistats._core.errors import CVCIError, Message
from cvcistats._core.limits import MOST_STRATA
from cvcistats._core.phrases import argument
from cvcistats._core.rows import ObservationalRows
from cvcistats._design.derived import complete_column
from cvcistats._design.formulas.columns import Contents, ordered_levels
from cvcistats._design.formulas.formula import Scope, Use, missing_column
from cvcistats._design.formulas.parsing import parse
from cvcistats._design.observational import table_source
from cvcistats._design.study import Study
from cvcistats._design.tables.reader import Reader


def pooled_rows(study: Study, stacked_arm: bool | None = None) -> ObservationalRows:
    """Return all rows of both tables, with the shared ones or those of `stacked_arm` once."""
    (source,), everyone = study.tables, np.ones(len(study.rows), dtype=bool)
    reader = source.cohort.reader
    if source.has_coefficients:  # a hazard ratio has only its weights to adjust with
        reader = replace(reader, calibration=None)
    if stacked_arm is not None:
        reader = replace(reader, stacked_arm=stacked_arm)
    cohort = replace(source.cohort, reader=reader)
    return table_source(study.exp, cohort, everyone, study.spec.target)[0].rows


def with_formula(study: Study, text: str, scope: Scope) -> Study:
    """Return the same rows under one other formula for both tables."""
    readers = []
    for side in study.exp, study.tables[0].cohort:
        reader, label = side.reader, argument("error_prone")
        formula = parse(text, label, study.spec.engine, scope, reader.source, side.table.columns)
        if reader.arms is not None and reader.arms.column not in formula.uses:
            raise Message("{error_prone=text} must have the treatment {name!r}.").error(
                text=text, name=reader.arms.column
            )
        readers.append(replace(reader, formula=formula, subgroups=None))
    return _reread(replace(study, scores=None), *readers)


def strata_levels(study: Study, name: str) -> tuple[Any, ...]:
    cohort = study.tables[0].cohort
    if not isinstance(name, str):
        raise CVCIError(f"strata must be the name of a column, not {type(name).__name__}.")
    if name not in cohort.table.columns:
        raise missing_column(cohort.reader.source, name, cohort.table.columns)
    contents = Contents.of(complete_column(study.exp, name), [Use.FACTOR])
    if contents.n_levels > MOST_STRATA:
        raise Message(
            "{strata=name} has {count:,} values in {data_exp}; the limit is {most}. Group it "
            "first, for example with pd.qcut."
        ).error(name=name, count=contents.n_levels, most=MOST_STRATA)
    return ordered_levels([contents])


def within_stratum(study: Study, name: str, level: Any) -> Study:
    """Return the same rows and units, with no weight outside one stratum."""
    readers = study.exp.reader, study.tables[0].cohort.reader
    return _reread(study, *(replace(reader, stratum=(name, level)) for reader in readers))


def _reread(study: Study, exp_reader: Reader, reader: Reader) -> Study:
    exp = replace(study.exp, reader=exp_reader)
    cohort = replace(study.tables[0].cohort, reader=reader)
    source, _ = table_source(exp, cohort, cohort.shared(exp), study.spec.target)
    return replace(study, exp=exp, sources=[source])
