"""An observational table, and which of the experiment's rows it shares."""

from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from cvcistats._core.errors import Message, Note
from cvcistats._core.rows import Array, arm_name
from cvcistats._core.survival import Times
from cvcistats._design.adjustments.missing import refilled
from cvcistats._design.experiment import Experiment
from cvcistats._design.tables.outcomes import read_times
from cvcistats._design.tables.prepared import Fills
from cvcistats._design.tables.reader import Reader
from cvcistats._design.tables.sharing import match_rows
from cvcistats._design.tables.table import Table

_DRAWN_ONCE = "The bootstrap draws them once, for both sources."


@dataclass(frozen=True, kw_only=True)
class Cohort:
    name: str
    reader: Reader
    table: Table
    shared_arm: bool | None = None  # the arm that it takes from the experiment
    matched: pd.DataFrame | None = None  # that arm here, if stacked by hand; indexed as there
    n_left_out: int = 0  # by `subset` and `control`
    fills: Fills = field(default_factory=dict)

    @cached_property
    def frame(self) -> pd.DataFrame:
        """Its own complete rows, for a table that is in memory."""
        assert self.table.frame is not None
        return self.reader.select(self.table.frame)[0]

    @cached_property
    def times(self) -> Times:
        """The times and events of those rows."""
        return read_times(self.reader, self.frame)

    def shared(self, exp: Experiment) -> Array:
        """Return whether each experimental row is also in this source."""
        if self.shared_arm is None:
            return np.zeros(len(exp.frame), dtype=bool)
        return np.asarray(exp.rows.treated == self.shared_arm)

    def has_stacked(self, exp: Experiment, rows: Array) -> bool:
        """Return whether all these experimental rows were put into the table by hand."""
        return self.matched is not None and not (rows & ~self.shared(exp)).any()

    def from_experiment(self, exp: Experiment, columns: list[str], rows: Array) -> pd.DataFrame:
        """Return those of this table's columns that these experimental rows have."""
        frame = refilled(exp.frame if rows.all() else exp.frame[rows], exp.fills, self.fills)
        found = {name: frame[name] for name in columns if name in frame}
        if "offset" in exp.reader.extras and "offset" in self.reader.extras:
            found[self.reader.extras["offset"]] = frame[exp.reader.extras["offset"]]
        if self.matched is not None and self.has_stacked(exp, rows):
            matched = self.matched.loc[frame.index]
            found |= {name: matched[name] for name in columns if name in matched}
        if exp.reader.arms and self.reader.arms:
            found[self.reader.arms.column] = frame[exp.reader.arms.column]
        return pd.DataFrame(found, index=frame.index, copy=False)

    def column_pairs(self, exp: Experiment) -> list[tuple[str, str]]:
        """Return the outcome's columns there and here, and then the covariates that both have."""
        theirs, ours = exp.reader.formula, self.reader.formula
        treatments = {reader.arms.column for reader in (exp.reader, self.reader) if reader.arms}
        in_both = set(exp.frame.columns).intersection(self.table.columns) - treatments
        return [
            *zip(theirs.outcome_columns, ours.outcome_columns, strict=False),
            *((name, name) for name in {**ours.uses, **theirs.uses} if name in in_both),
        ]


def with_shared_arm(
    cohort: Cohort, exp: Experiment, given: pd.DataFrame, sizes: Counter[bool]
) -> tuple[Cohort, list[Note]]:
    """Return the cohort with the arm that it borrows or that was stacked into it, if any.

    `given` has the experiment's incomplete rows too, and `sizes` counts the cohort's arms.
    """
    source = cohort.reader.source
    if len(sizes) == 1:
        lacking = not next(iter(sizes))
        note = Message(
            "{source} has no {arm} rows, so it borrows the experiment's.", _DRAWN_ONCE
        ).note(source=source, arm=arm_name(lacking))
        return replace(cohort, shared_arm=lacking), [note]

    matches = {arm: _match_arm(cohort, exp, given, arm, size) for arm, size in sizes.items()}
    stacked = [(arm, matched) for arm, (matched, is_sure) in matches.items() if is_sure]
    if len(stacked) == 1:
        ((arm, matched),) = stacked
        note = Message("The {arm} rows of {source} are the experiment's.", _DRAWN_ONCE).note(
            source=source, arm=arm_name(arm)
        )
        reader = replace(cohort.reader, stacked_arm=arm)
        return replace(cohort, reader=reader, shared_arm=arm, matched=matched), [note]
    return cohort, [
        Message(
            "The {arm} rows have the same values in both sources, {data_exp} and {source}. They "
            "are treated as different people.",
            "If they are the same, remove them from {source}.",
        ).doubt(source=source, arm=arm_name(arm))
        for arm, (matched, _) in matches.items()
        if matched is not None
    ]


def _match_arm(
    cohort: Cohort, exp: Experiment, given: pd.DataFrame, arm: bool, size: int
) -> tuple[pd.DataFrame | None, bool]:
    """Return the cohort's rows of that arm if they are the experiment's, and if that is sure."""
    reader, in_arm = cohort.reader, exp.reader.in_arm(given, arm)
    # It may have been stacked before or after its incomplete rows were dropped.
    sizes = {int(rows.sum()): rows for rows in (in_arm, in_arm & exp.kept)}
    if (chosen := sizes.get(size)) is None:
        return None, False
    wanted = [name for name in cohort.table.columns if name in given or name in reader.required]
    parts = cohort.table.collect(lambda part: part[reader.in_arm(part, arm)], wanted)
    stacked, used = pd.concat(parts, ignore_index=True), cohort.column_pairs(exp)
    unused = [
        name for name in wanted if name in given and name in stacked and (name, name) not in used
    ]
    matched, is_sure = match_rows(given[chosen], stacked, used, unused)
    if matched is None:
        return None, False
    positions = np.flatnonzero(in_arm[exp.kept])
    return stacked.iloc[matched[exp.kept[chosen]]].set_axis(positions), is_sure
