"""Evaluate one expression of a formula, to give a number for each row."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, Literal

import numpy as np
import pandas as pd

from cvcistats._core.errors import CVCIError, Message
from cvcistats._core.rows import Array
from cvcistats._design.formulas.columns import Contents, choose_coding, plain
from cvcistats._design.formulas.comparisons import check_operands
from cvcistats._design.formulas.encoder import explained, not_finite
from cvcistats._design.formulas.formula import Formula, Use
from cvcistats._design.formulas.syntax import column_named, syntax_tree

Role = Literal["outcome", "time", "event", "competing event"]


@dataclass(frozen=True)
class Expression:
    """The left side of `formula`, or a part of it, on rows without missing values."""

    formula: Formula
    code: str
    what: str  # such as "The outcome 'y'"
    source: str
    codes: Mapping[str, Mapping[Any, Any]]
    role: Role = "outcome"

    def numbers(self, frame: pd.DataFrame) -> Array:
        """Return a finite number for each row. A time that is a duration is counted in days."""
        formula, columns, series = self._evaluated(frame)
        if not pd.api.types.is_numeric_dtype((series := self._in_days(series)).dtype):
            raise self._not_numbers(series)
        values = series.to_numpy(dtype=float)
        if not np.isfinite(values).all():
            raise not_finite(self.what, self.source, int((~np.isfinite(values)).sum()))
        if not self._is_row_by_row(formula, columns, values):
            raise self._error(
                "depends on the other rows, which would put the sources on different scales.",
                "Transform it with fixed numbers.",
            )
        return values

    def is_duration(self, frame: pd.DataFrame) -> bool:
        return _is_duration(self._evaluated(frame)[2])

    def _evaluated(self, frame: pd.DataFrame) -> tuple[Formula, dict[str, pd.Series], pd.Series]:
        """Return the formula with its columns' types, those columns, and the values."""
        formula, what, columns, contents, types = self.formula, self.what, {}, {}, {}
        if self.code in formula.reads[self.code]:
            column = plain(frame[self.code])
            if column.dtype.kind in "biuf":  # a column of numbers needs no code to be run
                return formula, {self.code: column}, column
        for name, use in formula.reads[self.code].items():
            column, uses = frame[name], {Use.ANY if use == Use.ANY else Use.NUMBER}
            contents[name] = [Contents.of(column, uses)]
            coding = choose_coding(
                contents[name], uses, self.source, name, self.codes.get(name, {})
            )
            columns[name] = pd.Series(coding.apply(column, what), copy=False)
            types[name] = coding.type
        formula = formula.typed(types)
        check_operands(formula, [self.code], contents, self.source)
        with explained(formula, self.source):
            value = formula.evaluate(self.code, columns)
        if np.shape(value) != (len(frame),):
            raise self._error("must give one number for each row.")
        series = plain(value if isinstance(value, pd.Series) else pd.Series(value))
        if isinstance(series.dtype, pd.CategoricalDtype):
            series = plain(series.astype(object))
        return formula, columns, series

    def _in_days(self, series: pd.Series) -> pd.Series:
        if self.role == "time" and _is_duration(series):
            return series.astype("timedelta64[us]") / pd.Timedelta(days=1)
        return series

    def _not_numbers(self, series: pd.Series) -> CVCIError:
        if _is_duration(series):
            remedy = "Count them in days, as in I(({code}).dt.days)."
            return self._error("holds durations, not numbers.", remedy)
        if Contents.of(series.iloc[:1], ()).kind == "time":
            remedy = "For the days since each row's start, subtract that, as in {code} - start."
            return self._error("holds dates, not numbers.", remedy)
        remedy = {
            "outcome": "For a binary outcome, write I({code} == 'level').",
            "time": "Convert it with pd.to_numeric or pd.to_timedelta.",
            "event": "Say which is the event, as in Surv(time, {code} == 'level'). If another "
            "rules it out, add competing={code} == 'other'.",
            "competing event": "Say which it is, as in competing={code} == 'level'.",
        }[self.role]
        return self._error("holds {value!r}, not numbers.", remedy, value=series.iloc[0])

    def _error(self, fault: str, remedy: str = "", **fields: object) -> CVCIError:
        return Message("{what} of {source} " + fault, remedy).error(
            what=self.what, source=self.source, code=self.code, **fields
        )

    def _is_row_by_row(
        self, formula: Formula, columns: dict[str, pd.Series], values: Array
    ) -> bool:
        """Whether the least and the greatest value are the same without the other rows."""
        tree = syntax_tree(self.code, columns)
        if isinstance(tree, ast.Compare) and all(
            isinstance(x, ast.Constant) for x in tree.comparators
        ):
            tree = tree.left
        if column_named(tree):  # a column, perhaps compared with a constant
            return True
        for row in int(values.argmin()), int(values.argmax()):
            alone = {k: x.iloc[[row, row]].reset_index(drop=True) for k, x in columns.items()}
            with explained(formula, self.source):
                value = self._in_days(pd.Series(formula.evaluate(self.code, alone)))
            if not np.allclose(value.to_numpy(dtype=float), values[row], rtol=1e-9, atol=0):
                return False
        return True


def _is_duration(series: pd.Series) -> bool:
    is_object = series.dtype == object
    return series.dtype.kind == "m" or (is_object and isinstance(series.iloc[0], timedelta))
