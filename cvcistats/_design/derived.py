"""Further designs on the experiment's rows: the propensity's, and a learner's."""

from dataclasses import replace

import pandas as pd

from cvcistats._core.errors import Message
from cvcistats._core.phrases import DATA_EXP, argument, phrase
from cvcistats._core.rows import Array, Rows
from cvcistats._design.experiment import Experiment, experimental_rows
from cvcistats._design.formulas.columns import numbers
from cvcistats._design.formulas.formula import Scope, missing_column
from cvcistats._design.formulas.parsing import parse
from cvcistats._design.study import Study, beside_scores
from cvcistats._design.tables.reader import require_complete


def complete_column(exp: Experiment, name: str) -> pd.Series:
    if name not in exp.frame:
        raise missing_column(DATA_EXP, name, exp.table.columns)
    require_complete(exp.frame, [name], DATA_EXP, "Fill them in, or drop those rows first.")
    return exp.frame[name]


def propensity_column(exp: Experiment, name: str) -> Array:
    where = phrase("The propensity column {name!r} of {data_exp}", name=name)
    return numbers(complete_column(exp, name), where)


def propensity_design(exp: Experiment, text: str, scope: Scope) -> tuple[Array, tuple[str, ...]]:
    """Return the design of a logistic formula for the treatment, and the columns that it reads."""
    reader, engine = exp.reader, exp.reader.formula.engine_name
    formula = parse(text, argument("propensity"), engine, scope, DATA_EXP, exp.table.columns, False)
    assert reader.arms is not None
    if formula.outcome_label not in ("", reader.arms.column) or reader.arms.column in formula.uses:
        raise Message('{propensity=text} must name covariates only, as in "~ x1 + x2".').error(
            text=text
        )
    rows, _ = experimental_rows(replace(reader, formula=formula), exp.frame)
    return rows.design, tuple(formula.uses)


def uncentred_rows(study: Study) -> Rows:
    """Return the experiment's rows built anew, as adding the centre back would not be exact."""
    rows, _ = experimental_rows(study.exp.reader, study.exp.frame, is_centred=False)
    return rows if study.scores is None else beside_scores(rows, study.scores)
