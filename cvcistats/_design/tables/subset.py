"""Leave out the rows outside `subset`, before anything else is done."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from cvcistats._core.errors import Message, listing
from cvcistats._core.phrases import argument, joined
from cvcistats._core.rows import Array
from cvcistats._design.checks.labels import condition_notes
from cvcistats._design.formulas.conditions import Condition, parse_condition
from cvcistats._design.formulas.formula import Formula, Scope
from cvcistats._design.tables.expression import Expression
from cvcistats._design.tables.opening import Opened
from cvcistats._design.tables.table import Table


def within_subset(
    opened: Opened, condition: str | None, scope: Scope, others: Sequence[Table] = ()
) -> Opened:
    """Return the rows that meet the condition. As in R, those where it is unknown are left out.

    `others` are the other tables that it applies to, where a label that this one lacks may occur.
    """
    if condition is None:
        return opened
    source, table, label = opened.source, opened.table, argument("subset", repr(condition))
    formula = parse_condition(condition, label, scope, source, table.columns)
    # The functions below go to Dask's workers, so they must not refer to the table.
    columns, codes = formula.outcome_columns, opened.codes

    def numbers(part: Formula, rows: pd.DataFrame) -> Array:
        return Expression(part, part.outcome, label, source, codes).numbers(rows)

    evaluate = Condition(formula, source, numbers, opened.blanks).truth
    in_memory = None if table.frame is None else evaluate(table.frame)

    def truth(part: pd.DataFrame) -> pd.Series:
        return evaluate(part) if in_memory is None else in_memory

    def keep(part: pd.DataFrame) -> Array:
        return truth(part).to_numpy(dtype=bool, na_value=False)

    def count(part: pd.DataFrame) -> Array:
        is_met = truth(part)
        return np.array([len(part), is_met.sum(), is_met.isna().sum()])

    n_rows, n_kept, n_unknown = np.sum(table.collect(count, columns), axis=0)
    doubts = condition_notes(formula, table, source, codes, others)
    unknown = f" It is unknown for {n_unknown:,}, which are left out." if n_unknown else ""
    if not n_kept:
        advice = joined(doubt.in_full for doubt in doubts)
        raise Message("{label} keeps no row of {source}.{unknown}", "{advice}").error(
            unknown=unknown,
            label=label,
            source=source,
            advice=advice or f"Check the values of {listing(columns)}.",
        )
    note = Message("{label} keeps {n_kept:,} of the {n_rows:,} rows of {source}.{unknown}").note(
        label=label, n_kept=n_kept, n_rows=n_rows, source=source, unknown=unknown
    )
    opened = replace(opened, notes=[*opened.notes, *doubts])
    return opened.where(keep, columns, n_rows - n_kept, note)
