"""A table in memory or in partitions, behind one interface."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import pandas as pd

from cvcistats._core.rows import Array, RowsInMemory, RowSource
from cvcistats._core.survival import Times
from cvcistats._design.formulas.columns import Contents
from cvcistats._design.formulas.formula import Formula
from cvcistats._design.tables.reader import Reader
from cvcistats._design.tables.row_maker import RowMaker

Summary = TypeVar("Summary")


@dataclass(frozen=True)
class Sample:
    """What a design is learned from."""

    rows: pd.DataFrame  # selected rows: all of them in memory, a few otherwise
    n_dropped: int
    contents: dict[str, list[Contents]]  # of each covariate, in all rows
    times: Times | None = None  # of these rows, if they have been read


class Table(Protocol):
    @property
    def columns(self) -> list[str]: ...

    @property
    def dtypes(self) -> dict[str, Any]: ...

    @property
    def frame(self) -> pd.DataFrame | None:
        """All rows, if they are in memory."""

    @property
    def index(self) -> pd.Index | None:
        """Their labels, if they came as a pandas frame."""

    def collect(
        self, summarise: Callable[[pd.DataFrame], Summary], columns: list[str]
    ) -> list[Summary]:
        """Return a small summary of each partition, which needs only these columns."""

    def where(self, keep: Callable[[pd.DataFrame], Array], columns: list[str]) -> "Table":
        """Return the rows that `keep` marks in each partition, given these columns."""

    def sample(self, reader: Reader) -> Sample: ...

    def learn_transforms(self, reader: Reader, borrowed: pd.DataFrame) -> Formula:
        """Return the reader's formula with its transforms ready to be evaluated on the sample."""

    def row_source(self, maker: RowMaker, sample: Sample, design: Array) -> RowSource:
        """Return the rows as arrays, where `design` is the sample's."""


def covariate_contents(reader: Reader, selected: pd.DataFrame) -> dict[str, list[Contents]]:
    treatment = reader.arms and reader.arms.column
    return {
        name: [Contents.of(selected[name], uses)] if len(selected) else []
        for name, uses in reader.formula.uses.items()
        if name != treatment
    }


@dataclass(frozen=True)
class MemoryTable:
    frame: pd.DataFrame
    index: pd.Index | None  # the user's own row labels

    @property
    def columns(self) -> list[str]:
        return list(self.frame.columns)

    @property
    def dtypes(self) -> dict[str, Any]:
        return dict(zip(self.columns, self.frame.dtypes, strict=True))

    def collect(
        self, summarise: Callable[[pd.DataFrame], Summary], columns: list[str]
    ) -> list[Summary]:
        return [summarise(self.frame)]

    def where(self, keep: Callable[[pd.DataFrame], Array], columns: list[str]) -> "MemoryTable":
        kept, labels = keep(self.frame), self.frame.index if self.index is None else self.index
        return MemoryTable(self.frame[kept].reset_index(drop=True), labels[kept])

    def sample(self, reader: Reader) -> Sample:
        selected, n_dropped = reader.select(self.frame)
        return Sample(selected, n_dropped, covariate_contents(reader, selected))

    def learn_transforms(self, reader: Reader, borrowed: pd.DataFrame) -> Formula:
        return reader.formula

    def row_source(self, maker: RowMaker, sample: Sample, design: Array) -> RowSource:
        keys = maker.reader.keys(sample.rows)
        return RowsInMemory(maker.rows(sample.rows, keys, design, sample.n_dropped, sample.times))
