"""Refuse observational data whose complete rows all come from the experiment."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from cvcistats._core.errors import CVCIError, Message, Note
from cvcistats._core.rows import Array
from cvcistats._design.checks.thinning import own_complete_rows
from cvcistats._design.formulas.treatment import level_key
from cvcistats._design.tables.dropped import why_dropped
from cvcistats._design.tables.partitions import PartitionedTable
from cvcistats._design.tables.reader import Reader
from cvcistats._design.tables.sharing import Pairs, fingerprints, is_hashable, is_measured
from cvcistats._design.tables.table import Table

_FIRST_ROWS = 16
# Bounds on the chance that independent rows would all be found in the experiment.
_SURE = 1e-9
_DOUBTFUL = 1e-4
# So many equal counts, or changes of the outcome from row to row, are no coincidence.
_MANY = 20


@dataclass(frozen=True, kw_only=True)
class CopyCheck:
    given: pd.DataFrame  # all rows of data_exp
    labels: pd.Index | None  # the user's index for them
    kept: Array
    exp_reader: Reader
    obs: Table
    obs_reader: Reader
    pairs: Pairs  # the outcome first
    is_same_object: bool

    def notes(self) -> list[Note]:
        """Raise an error if the table is surely a copy, and return a doubt if it may be one."""
        if not (self.pairs and self._could_be_copy()):
            return []
        columns = self.obs_reader.columns
        own = self._own_rows(columns, len(self.given) + 1)
        in_exp, in_obs = (
            _hashes(reader, [pair[side] for pair in self.pairs], frame)
            for side, (reader, frame) in enumerate(
                [(self.exp_reader, self.given), (self.obs_reader, own)]
            )
        )
        if not _all_in(in_obs, in_exp):
            return []
        chance = self._chance(in_exp, in_obs)
        if len(own) > len(self.given):  # it could only be a copy with rows repeated
            names = [name for _, name in self.pairs]
            check = partial(_has_only, self.obs_reader, names, in_exp)
            if chance > _SURE or not all(self.obs.collect(check, columns)):
                return []
        elif chance > _SURE and not self._is_shown_otherwise(own, in_exp, in_obs):
            note = Message(
                "All {count:,} complete rows of {source} have the values of a row of {data_exp}. "
                "They are treated as different people, and the intervals are wrong if they are not."
            ).doubt(count=len(own), source=self.obs_reader.source)
            return [note] if chance < _DOUBTFUL else []
        why = why_dropped(self.obs, self.obs_reader)
        raise Message(
            "Every complete row of {source} is a row of {data_exp}, so the experiment would be "
            "combined with itself. Pass other people's rows as {source}.",
            "Its other rows were dropped. {why}" if why else "",
        ).error(source=self.obs_reader.source, why=why.in_full if why else "")

    def _could_be_copy(self) -> bool:
        """Return whether the first rows are in the experiment, which clears nearly all data."""
        first = self._own_rows(self.obs_reader.columns, _FIRST_ROWS)
        return len(first) > 0 and all(
            _all_in(fingerprints(first, [in_obs]), fingerprints(self.given, [in_exp]))
            for in_exp, in_obs in self.pairs[:2]
        )

    def _own_rows(self, columns: list[str], count: int) -> pd.DataFrame:
        """Return the table's first complete rows, outside a stacked arm."""
        reader, frame = self.obs_reader, self.obs.frame
        if isinstance(self.obs, PartitionedTable):
            return self.obs.first_rows(partial(own_complete_rows, reader), columns, count)
        assert frame is not None
        for stop in count, 50 * count, len(frame):
            rows = own_complete_rows(reader, frame.iloc[:stop])
            if len(rows) >= count or stop >= len(frame):
                break
        return rows.iloc[:count]

    def _chance(self, in_exp: Array, in_obs: Array) -> float:
        """Return the chance that independent rows would match these rows of the experiment.

        As Good and Turing found, a new row is unlike all others about as often as a row is unique.
        """
        counts = pd.Series(in_exp[self.kept]).value_counts(sort=False)
        unique = counts.index[counts == 1]
        n_rows = int(self.kept.sum())
        return float(((n_rows - len(unique) + 1) / (n_rows + 1)) ** unique.isin(in_obs).sum())

    def _is_shown_otherwise(self, own: pd.DataFrame, in_exp: Array, in_obs: Array) -> bool:
        """Return whether it is a copy, when the formulas' columns cannot tell rows apart."""
        if self.is_same_object and self.obs.frame is not None:
            is_one_outcome = self.pairs[0][0] == self.pairs[0][1]
            if is_one_outcome and self.kept[own.index].any():
                return True
        counts = pd.Series(in_obs).value_counts(sort=False)
        if len(counts) >= _MANY:
            in_kept = pd.Series(in_exp[self.kept]).value_counts(sort=False)
            if (in_kept.reindex(counts.index) == counts).all():
                return True
        like_first = np.flatnonzero(in_exp == in_obs[0])
        for exp_column, obs_column in self._further_columns(own, in_exp, in_obs):
            exp, obs = (column.to_frame("value") for column in (exp_column, obs_column))
            first = fingerprints(obs.iloc[:1], ["value"])
            if not _all_in(first, fingerprints(exp.iloc[like_first], ["value"])):
                continue
            wider_exp = in_exp * np.uint64(31) + fingerprints(exp, ["value"])
            wider_obs = in_obs * np.uint64(31) + fingerprints(obs, ["value"])
            if _all_in(wider_obs, wider_exp) and self._chance(wider_exp, wider_obs) <= _SURE:
                # IDs may restart in each source, and then agree in any two sorted tables.
                outcomes = fingerprints(self.given, [self.pairs[0][0]])[
                    np.isin(wider_exp, wider_obs)
                ]
                if is_measured(exp_column) or np.count_nonzero(np.diff(outcomes)) >= _MANY:
                    return True
        return False

    def _further_columns(
        self, own: pd.DataFrame, in_exp: Array, in_obs: Array
    ) -> Iterator[tuple[pd.Series, pd.Series]]:
        """Yield what else could identify a row in both: its label, its place or another column."""
        labels = self.given.index if self.labels is None else self.labels
        own_labels = own.index if self.obs.index is None else self.obs.index[own.index]
        if labels.nlevels == own_labels.nlevels == 1:
            yield pd.Series(labels), pd.Series(own_labels)
        if len(in_arms := np.flatnonzero(np.isin(in_exp, in_obs) & self.kept)) == len(own):
            places = np.full(len(in_exp), -1)
            places[in_arms] = np.arange(len(own))
            yield pd.Series(places), pd.Series(np.arange(len(own)))
        in_given, in_table = list(self.given.columns), self.obs.columns
        unused = [
            name
            for name in in_table
            if in_given.count(name) == in_table.count(name) == 1 and (name, name) not in self.pairs
        ]
        if not set(unused) <= set(own.columns):
            with suppress(CVCIError):  # a column that the fit does not need may be unreadable
                own = self._own_rows([*self.obs_reader.columns, *unused], len(own))
        for name in unused:
            if name in own and is_hashable(own[name]) and is_hashable(self.given[name]):
                yield self.given[name], own[name]


def _hashes(reader: Reader, columns: list[str], frame: pd.DataFrame) -> Array:
    hashes = fingerprints(frame, columns)
    if reader.arms is not None:
        # Only two arms are known, and a dropped row may be of a third.
        codes, levels = pd.factorize(frame[reader.arms.column])
        treated = level_key(reader.arms.treated)
        hashes += np.array([*(level_key(level) == treated for level in levels), False])[codes]
    return hashes


def _has_only(reader: Reader, columns: list[str], in_exp: Array, part: pd.DataFrame) -> bool:
    return _all_in(_hashes(reader, columns, own_complete_rows(reader, part)), in_exp)


def _all_in(hashes: Array, others: Array) -> bool:
    if len(hashes) <= _FIRST_ROWS:
        return all((others == value).any() for value in hashes)
    return bool(pd.Index(hashes).isin(others).all())
