"""Rows that a source has in common with the experiment, or with another source."""

import os
from collections import Counter
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from cvcistats._core.errors import Message, Note
from cvcistats._design.checks.copies import CopyCheck
from cvcistats._design.cohort import Cohort
from cvcistats._design.experiment import Experiment
from cvcistats._design.tables.opening import Opened
from cvcistats._design.tables.partitions import PartitionedTable
from cvcistats._design.tables.sharing import count_overlap, fingerprints

_COMPARED_ROWS = 100_000
_LEAST_MATCHES = 5
_LEAST_COPIED = 50
_MOST_WARNINGS = 5


def experiment_overlap_notes(
    exp: Experiment, cohort: Cohort, given_exp: Opened, given_obs: Opened
) -> list[Note]:
    """Return a doubt if the two seem to share rows, or refuse a cohort that is surely a copy."""
    reader, frame, pairs = cohort.reader, cohort.table.frame, cohort.column_pairs(exp)
    copy_notes = CopyCheck(
        given=given_exp.frame,
        labels=given_exp.table.index,
        kept=exp.kept,
        exp_reader=exp.reader,
        obs=cohort.table,
        obs_reader=reader,
        pairs=pairs,
        is_same_object=_are_one(given_exp.given, given_obs.given),
    ).notes()
    if frame is not None and reader.stacked_arm is not None:
        frame = frame[~reader.in_arm(frame, reader.stacked_arm)]
    n_common = (
        count_overlap(exp.frame, frame, pairs) if frame is not None and len(frame) and pairs else 0
    )
    note = Message(
        "At least {count:,} rows of {data_exp} seem to be in {source} too, but are not exactly one "
        "whole arm. They are treated as different people, which makes the intervals wrong if they "
        "are not.",
        "Remove them from {source}; a missing arm is borrowed for you.",
    ).doubt(count=n_common, source=reader.source)
    return [note] if n_common else copy_notes


def _are_one(data_exp: Any, data_obs: Any) -> bool:
    if isinstance(data_exp, str | os.PathLike) and isinstance(data_obs, str | os.PathLike):
        return os.path.samefile(os.path.expanduser(data_exp), os.path.expanduser(data_obs))
    return data_exp is data_obs is not None


def repeated_row_notes(cohorts: Sequence[Cohort]) -> list[Note]:
    """Return a doubt for each of a few pairs of sources that seem to share rows.

    One sort of all rows finds the pairs that deserve a closer look.
    """
    if len(cohorts) < 2:
        return []
    frames = {cohort.name: _own_rows(cohort) for cohort in cohorts}
    outcomes = {cohort.name: cohort.reader.formula.outcome_columns for cohort in cohorts}
    labels = {cohort.name: cohort.reader.source for cohort in cohorts}
    common = [
        c
        for c in next(iter(frames.values())).columns
        if all(c in frame for frame in frames.values())
    ]
    once, first_with, n_shared = [], dict[bytes, str](), {}
    for name, frame in frames.items():
        hashes = pd.Series(fingerprints(frame, list(dict.fromkeys([*outcomes[name], *common]))))
        whole = np.sort(hashes.to_numpy()).tobytes()
        if len(frame) >= _LEAST_COPIED and first_with.setdefault(whole, name) != name:
            n_shared[first_with[whole], name] = len(frame)  # however coarse its rows are
        once.append(pd.Series(name, hashes.drop_duplicates(keep=False).to_numpy()))
    owners = pd.concat(once)
    repeated = owners[owners.index.duplicated(keep=False)]
    holders = Counter(map(tuple, np.split(*_runs(repeated)))) if len(repeated) else Counter()
    matches: Counter[tuple[str, str]] = Counter()
    for names, count in holders.items():
        matches.update(dict.fromkeys(combinations(names, 2), count))
    for (first, second), count in matches.most_common(_MOST_WARNINGS):
        pairs = [*zip(outcomes[first], outcomes[second], strict=False)]
        pairs += [
            (c, c)
            for c in frames[first].columns
            if c in frames[second] and c not in outcomes[first]
        ]
        if count >= _LEAST_MATCHES and (n := count_overlap(frames[first], frames[second], pairs)):
            n_shared.setdefault((first, second), n)
    return [
        Message(
            "At least {count:,} rows seem to be in both {first} and {second}. They count twice, "
            "which overstates those sources' precision.",
            "Keep them in one.",
        ).doubt(count=n, first=labels[first], second=labels[second])
        for (first, second), n in list(n_shared.items())[:_MOST_WARNINGS]
    ]


def _runs(owners: "pd.Series[str]") -> tuple[np.ndarray, np.ndarray]:
    """Return the owners in order of hash, and where each hash's run begins."""
    ordered = owners.sort_index(kind="stable")
    return ordered.to_numpy(), np.flatnonzero(~ordered.index.duplicated())[1:]


def _own_rows(cohort: Cohort) -> pd.DataFrame:
    reader, table = cohort.reader, cohort.table
    if isinstance(table, PartitionedTable):
        rows = table.first_rows(lambda part: reader.select(part)[0], reader.columns, _COMPARED_ROWS)
    else:
        rows = cohort.frame
    return rows[reader.formula.columns]
