"""A source as it was given, with what reading it had to say."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cvcistats._core.errors import Message, Note
from cvcistats._core.phrases import DATA_EXP
from cvcistats._core.rows import Array
from cvcistats._design.tables.frames import (
    kept_frame,
    row_labels,
    take_reading_notes,
    value_codes,
)
from cvcistats._design.tables.named_flags import fill_named_flags, with_named_flags
from cvcistats._design.tables.partitions import PartitionedTable, open_table
from cvcistats._design.tables.table import MemoryTable, Table
from cvcistats._files.flags import blanks_read

_FILLED = Message("The gaps in the flag {name!r} of {source} are read as not 'Y': {count:,}.")
_READ_AS_NO = Message("The gaps in the flag {name!r} of {source} are read as no.")


@dataclass(frozen=True, kw_only=True)
class Opened:
    source: str  # as messages name it
    table: Table
    codes: Mapping[str, Mapping[Any, Any]]  # of labelled columns
    blanks: Mapping[str, Any]  # what stands for the gaps of each flag that was filled
    notes: list[Note]
    given: Any  # the user's object, for as long as all of its rows are in the table
    positions: Array | None = None  # in memory: which of the rows as given are still in the table
    n_left_out: int = 0

    @classmethod
    def of(cls, data: Any, source: str) -> "Opened":
        table = (
            MemoryTable(kept_frame(data, source), row_labels(data))
            if source == DATA_EXP
            else open_table(data, source)
        )
        codes = value_codes(table.frame)
        if isinstance(table, PartitionedTable):
            blanks = dict(table.blanks)
            notes = [_READ_AS_NO.note(name=name, source=source) for name in blanks]
            table, gaps = with_named_flags(table)
        else:
            assert table.frame is not None
            blanks, notes = blanks_read(table.frame), take_reading_notes(table.frame, source)
            gaps = fill_named_flags(table.frame)
        notes += [_FILLED.note(name=name, source=source, count=n) for name, n in gaps.items()]
        blanks |= dict.fromkeys(gaps, "")
        return cls(source=source, table=table, codes=codes, blanks=blanks, notes=notes, given=data)

    @property
    def frame(self) -> pd.DataFrame:
        assert self.table.frame is not None
        return self.table.frame

    def where(
        self, keep: Callable[[pd.DataFrame], Array], columns: list[str], n_left_out: int, note: Note
    ) -> "Opened":
        """Return the rows that `keep` marks, given those columns."""
        positions = None
        if self.table.frame is not None:
            positions = (
                np.ones(len(self.frame), bool) if self.positions is None else self.positions.copy()
            )
            positions[positions] = keep(self.frame)
        table = self.table.where(keep, columns)
        return replace(
            self,
            table=table,
            notes=[*self.notes, note],
            given=None,
            n_left_out=self.n_left_out + int(n_left_out),
            positions=positions,
        )
