"""Put a table's selected rows on a design, as arrays."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cvcistats._core.rows import Array, Rows
from cvcistats._core.survival import Times
from cvcistats._design.formulas.columns import Contents, choose_coding
from cvcistats._design.formulas.comparisons import check_operands
from cvcistats._design.formulas.encoder import Encoder, Schema
from cvcistats._design.formulas.formula import Formula
from cvcistats._design.tables.outcomes import read_outcome
from cvcistats._design.tables.reader import Reader

_PROBED_ROWS = 50


@dataclass(frozen=True)
class Design:
    """One formula on its source, with any borrowed rows."""

    encoder: Encoder
    constant: Array  # (p,) bool: in the rows that the encoder learned from


def constant_columns(matrix: Array) -> Array:
    constant = (matrix[:: max(1, len(matrix) // _PROBED_ROWS)] == matrix[0]).all(axis=0)
    for column in np.flatnonzero(constant):
        constant[column] = (matrix[:, column] == matrix[0, column]).all()
    return np.asarray(constant)


def schema_of(reader: Reader, contents: dict[str, list[Contents]]) -> tuple[Schema, Formula]:
    """Return the columns' codings, and the reader's formula with their types."""
    uses = reader.formula.uses
    codings = {
        name: choose_coding(found, uses[name], reader.source, name, reader.codes.get(name, {}))
        for name, found in contents.items()
    }
    arms = reader.arms if reader.arms is not None and reader.arms.column in uses else None
    schema, formula = Schema(codings, arms), reader.formula
    if formula.has_expressions:
        formula = formula.typed(schema.types)
        contents = contents | ({arms.column: [arms.contents]} if arms else {})
        check_operands(formula, formula.factors, contents, reader.source)
    return schema, formula


@dataclass(frozen=True)
class RowMaker:
    reader: Reader
    encoder: Encoder
    centre: Array  # (p,)
    needs_contrast: bool

    def rows(
        self,
        frame: pd.DataFrame,
        key: Array,
        design: Array | None = None,
        n_dropped: int = 0,
        times: Times | None = None,
    ) -> Rows:
        """`design`, if given, is these rows' uncentred matrix, and is centred in place."""
        reader, encoder = self.reader, self.encoder
        treated = reader.treated(frame)
        contrast = np.zeros((1, len(self.centre)))
        if design is None or self.needs_contrast:
            conformed = encoder.schema.conform(frame, reader.source)
            if design is None:
                design = encoder.matrix_of_new(conformed, reader.source, "one partition at a time")
            if self.needs_contrast:
                contrast = encoder.contrast(conformed, design, treated)
        design -= self.centre
        imbalance = by_arm = None
        if reader.calibration is not None:
            imbalance = reader.calibration.imbalance(frame)
            by_arm = np.hstack([imbalance * ~treated[:, None], imbalance * treated[:, None]])
        rows = Rows(
            outcome=read_outcome(reader, frame, times),
            design=design,
            contrast=contrast,
            treated=treated,
            weights=reader.weights(frame, imbalance),
            offset=reader.offset(frame),
            key=key,
            n_dropped=n_dropped,
            observed=reader.observed(frame),
            imbalance=by_arm,
        )
        return reader.in_subgroups(rows, frame)


def centre_of(design: Array, has_intercept: bool) -> Array:
    """Return the column means. Without an intercept centring would change the model, so zeros."""
    centre = np.ones(len(design)) @ design / len(design) * has_intercept
    centre[0] = 0
    return np.asarray(centre)
