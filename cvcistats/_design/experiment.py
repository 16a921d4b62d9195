"""The experiment: its complete rows, and their arrays under `formula_exp`."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from cvcistats._core.rows import Array, Rows
from cvcistats._core.survival import Times
from cvcistats._design.formulas.encoder import Encoder
from cvcistats._design.tables.outcomes import read_times
from cvcistats._design.tables.prepared import Fills
from cvcistats._design.tables.reader import Reader
from cvcistats._design.tables.row_maker import (
    Design,
    RowMaker,
    centre_of,
    constant_columns,
    schema_of,
)
from cvcistats._design.tables.table import MemoryTable, covariate_contents


@dataclass(frozen=True)
class ExperimentalDesign(Design):
    centre: Array  # (p,)
    order: Array  # (p,) of the encoder's columns in the rows


@dataclass(frozen=True, kw_only=True)
class Experiment:
    reader: Reader
    frame: pd.DataFrame  # the complete rows
    kept: Array  # bool: which those are, of the rows that `subset` and `control` left
    positions: Array | None = None  # bool: which rows as given were left, unless all were
    fills: Fills = field(default_factory=dict)

    @property
    def has_arms(self) -> bool:
        return self.reader.arms is not None

    @property
    def table(self) -> MemoryTable:
        return MemoryTable(self.frame, None)

    @property
    def kept_as_given(self) -> Array:
        """For each row that the user passed, whether it is in `frame`."""
        if self.positions is None:
            return self.kept
        kept = self.positions.copy()
        kept[kept] = self.kept
        return kept

    @cached_property
    def followed(self) -> pd.DataFrame:
        """The rows that have an outcome."""
        observed = self.reader.observed(self.frame)
        return self.frame if observed is None else self.frame[observed]

    @cached_property
    def times(self) -> Times:
        """The times and events of the rows that have an outcome."""
        return read_times(self.reader, self.followed)

    @property
    def rows(self) -> Rows:
        return self._arrays[0]

    @property
    def design(self) -> ExperimentalDesign:
        return self._arrays[1]

    @cached_property
    def _arrays(self) -> tuple[Rows, ExperimentalDesign]:
        times = self.times if self.reader.measure.needs_times else None
        return experimental_rows(self.reader, self.frame, times=times)


def experimental_rows(
    reader: Reader, frame: pd.DataFrame, is_centred: bool = True, times: Times | None = None
) -> tuple[Rows, ExperimentalDesign]:
    frame, _ = reader.select(frame)
    schema, formula = schema_of(reader, covariate_contents(reader, frame))
    encoder = Encoder(formula, schema, schema.conform(frame, reader.source), reader.source)
    design = encoder.matrix(encoder.template, reader.source)
    constant = constant_columns(design)
    centre = centre_of(design, encoder.has_intercept and is_centred)
    if reader.subgroups is not None:
        # A subgroup's own columns keep their zeros, on which an underdetermined fit depends.
        codes = reader.subgroups.codes(frame)
        centre *= [np.ptp(codes[column != 0]) > 0 if column.any() else False for column in design.T]
    rows = RowMaker(reader, encoder, centre, needs_contrast=True).rows(
        frame, reader.keys(frame), design, times=times
    )
    # The treatment goes first, so that a fold drops a covariate aliased with it, not the reverse.
    is_main_effect = (rows.contrast == rows.contrast[0]).all(axis=0) & (rows.contrast[0] != 0)
    is_main_effect[0] |= encoder.has_intercept
    order = np.argsort(~is_main_effect, kind="stable")
    if (order != np.arange(len(order))).any():
        rows = replace(rows, design=design.take(order, axis=1), contrast=rows.contrast[:, order])
    return rows, ExperimentalDesign(encoder, constant, centre, order)
