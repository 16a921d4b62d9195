"""The keyword `by`: its levels, its terms, and which subgroups a source can speak for."""

from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from cvcistats._core.errors import Message, Note, listing
from cvcistats._core.limits import MOST_SUBGROUPS
from cvcistats._core.phrases import DATA_EXP
from cvcistats._design.cohort import Cohort
from cvcistats._design.experiment import Experiment
from cvcistats._design.formulas.columns import Contents, as_floats, ordered_levels
from cvcistats._design.formulas.formula import Formula, Scope, Use, missing_column
from cvcistats._design.tables.prepared import Prepared
from cvcistats._design.tables.reader import Reader, Subgroups

_MOST_FRACTIONAL_LEVELS = 10


def with_subgroup_terms(tables: list[Prepared], by: str, scope: Scope) -> list[Prepared]:
    """Return the tables with an effect for each subgroup in their formulas, if they have `by`."""
    exp = tables[0]
    if by not in exp.opened.frame:
        raise missing_column(DATA_EXP, by, exp.opened.table.columns)
    if by in (exp.treatment, *exp.formula.outcome_columns):
        raise Message(
            "{by=name} is the treatment or the outcome. Name a baseline covariate."
        ).error(name=by)
    _check_column(column := exp.opened.frame[by], by)
    return [
        table.with_terms(_terms(table.formula, table.treatment, by, column), scope)
        if by in table.opened.table.columns
        else table
        for table in tables
    ]


def _check_column(column: pd.Series, name: str) -> None:
    n_levels = column.nunique()
    is_fractional = column.dtype.kind == "f" and np.modf(as_floats(column.dropna()))[0].any()
    is_numeric = column.dtype.kind in "iuf"
    if (is_fractional and n_levels > _MOST_FRACTIONAL_LEVELS) or (
        is_numeric and n_levels > MOST_SUBGROUPS
    ):
        raise Message(
            "{by=name} is continuous: it has {count:,} values in {data_exp}, and there may be "
            '{most} subgroups. Group it first, as with pd.qcut(data["{name}"], 3), using the same '
            "cuts in every source."
        ).error(name=name, count=n_levels, most=MOST_SUBGROUPS)
    if not 2 <= n_levels <= MOST_SUBGROUPS:
        raise Message(
            "{by=name} has {count:,} levels in {data_exp}; it may have from 2 to {most}. Merge "
            "levels, or choose another column."
        ).error(name=name, count=n_levels, most=MOST_SUBGROUPS)


def _terms(formula: Formula, treatment: str, by: str, column: pd.Series) -> list[str]:
    """Return the terms for an effect in each subgroup, with the formula's own spellings."""

    def alone(name: str) -> list[str]:
        return [factor for factor in formula.factors if list(formula.reads[factor]) == [name]]

    is_own_factor = column.dtype.kind not in "iuf" or column.nunique() == 2
    uses = {Use.FACTOR, Use.BARE} if is_own_factor else {Use.FACTOR}
    written = [formula.as_term(f) for f in alone(by) if formula.reads[f][by] in uses]
    factor = written[0] if written else f"C({formula.quoted(by)})"
    arm = formula.as_term(alone(treatment)[0]) if alone(treatment) else formula.quoted(treatment)
    return [factor, f"{arm}:{factor}"]


def with_subgroups(exp: Experiment, by: str | None) -> Experiment:
    if by is None:
        return exp
    levels = ordered_levels([Contents.of(exp.frame[by], [Use.FACTOR])])
    subgroups = Subgroups(by, levels, np.ones(len(levels), dtype=bool))
    return replace(exp, reader=replace(exp.reader, subgroups=subgroups))


def with_covered_subgroups(exp: Experiment, cohort: Cohort) -> tuple[Cohort, list[Note]]:
    """A cohort speaks for a subgroup if it has rows of it in each of its own arms."""
    reader, everyone = cohort.reader, exp.reader.subgroups
    if everyone is None:
        return cohort, []
    levels, about = everyone.levels, {"source": reader.source, "name": everyone.column}
    if everyone.column not in reader.formula.uses:
        message = Message(
            "{source} has no {name!r}, so it says nothing about the subgroups' pattern."
        )
        return cohort, [message.note(**about)]
    reports = cohort.table.collect(partial(_cells, reader, everyone), reader.columns)
    counts: Counter[tuple[int, bool]] = sum(reports, Counter())
    arms = [arm for arm in (False, True) if arm != cohort.shared_arm]
    covered = [all(counts[code, arm] > 1 for arm in arms) for code in range(len(levels))]
    if not any(covered):
        raise Message(
            "{source} has none of the subgroups {levels} of {name!r} in {rows}. Code that column "
            "alike in both sources."
        ).error(levels=listing(levels), rows="both arms" if len(arms) == 2 else "its rows", **about)
    lacking = [level for level, is_covered in zip(levels, covered, strict=True) if not is_covered]
    note = Message(
        "{source} lacks the subgroup {levels} of {name!r}, in an arm or altogether, so that keeps "
        "the experiment's pattern."
    ).note(False, levels=listing(lacking), **about)
    reader = replace(reader, subgroups=replace(everyone, covered=np.array(covered)))
    return replace(cohort, reader=reader), [note] if lacking else []


def _cells(reader: Reader, subgroups: Subgroups, part: pd.DataFrame) -> "Counter[tuple[int, bool]]":
    rows, _ = reader.select(part.reset_index(drop=True))
    if not len(rows):
        return Counter()
    cells, counts = np.unique(2 * subgroups.codes(rows) + reader.treated(rows), return_counts=True)
    return Counter({(int(x // 2), bool(x % 2)): int(n) for x, n in zip(cells, counts, strict=True)})
