"""A condition on rows, which is true, false or unknown for each, as in R.

The formulas' evaluator sees complete rows only. So the few operations that can make something of
a gap, such as `|` and `is.na`, are done here, and it is handed the expressions between them.
"""

import ast
import re
from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cvcistats._core.errors import Message
from cvcistats._core.rows import Array
from cvcistats._design.formulas.columns import is_missing
from cvcistats._design.formulas.encoder import explained
from cvcistats._design.formulas.formula import Formula, Scope, Use
from cvcistats._design.formulas.parsing import parse
from cvcistats._design.formulas.quoting import mask_quotes
from cvcistats._design.formulas.r_operators import as_python
from cvcistats._design.formulas.syntax import (
    OWN_SCOPES,
    column_named,
    comparisons_at,
    reads_any,
    syntax_tree,
)

_TESTS_OF_PRESENCE = ("notna", "notnull", "isfinite")
# What these functions and methods give for a missing value, in R and pandas alike.
_AT_A_GAP = {
    **dict.fromkeys(("isna", "isnull", "isnan"), True),
    **dict.fromkeys((*_TESTS_OF_PRESENCE, "isin"), False),
}


def parse_condition(
    condition: str, label: str, scope: Scope, source: str, columns: Sequence[str]
) -> Formula:
    """Return a formula whose outcome is the condition."""
    callers = {}
    for found in reversed(list(re.finditer(r"@(\w+)", mask_quotes(condition)))):
        if found[1] not in scope:
            raise Message(
                "{label} has {name}, which is not defined where the condition was given.",
                "Define it first, or leave out the @ if it is a column.",
            ).error(label=label, name=found[0])
        alias = f"_callers_{found[1]}"  # so that a column of that name cannot hide it
        callers[alias] = scope[found[1]]
        condition = condition[: found.start()] + alias + condition[found.end() :]
    try:
        code = as_python(" ".join(condition.splitlines()), keeps_masks=False)
    except SyntaxError as error:
        raise Message(
            "{label} cannot be parsed: {reason}.",
            'Write a condition such as "age >= 18 & site == 2".',
        ).error(label=label, reason=error.msg.rstrip(".?")) from error
    formula = parse(
        f"I({code}) ~ 1", label, "patsy", ChainMap(callers, dict(scope)), source, columns
    )
    if not formula.outcome_columns:
        raise Message(
            "{label} reads no column of {source}.", 'Write a condition such as "age >= 18".'
        ).error(label=label, source=source)
    return formula


@dataclass(frozen=True)
class Condition:
    formula: Formula
    source: str
    numbers: Callable[[Formula, pd.DataFrame], Array]  # a formula's outcome on complete rows
    blanks: Mapping[str, Any]  # what stands for the gaps of each flag that was filled

    def truth(self, frame: pd.DataFrame) -> pd.Series:
        """Return a nullable boolean for each row."""
        columns = self.formula.outcome_columns
        tree = syntax_tree(self.formula.outcome, columns)
        assert isinstance(tree, ast.Call)
        return self._truth(tree.args[0], frame[columns].reset_index(drop=True))

    def _truth(self, node: ast.expr, frame: pd.DataFrame) -> pd.Series:
        values = self._values(node, frame)
        if values.dtype == "boolean":
            return values
        is_unknown, is_true = is_missing(values), values.isin([1]).to_numpy(dtype=bool)
        if not (is_unknown | is_true | values.isin([0])).all():
            raise Message("{label} must be true or false for each row of {source}.").error(
                label=self.formula.label, source=self.source
            )
        return pd.Series(pd.arrays.BooleanArray(is_true, is_unknown), frame.index)

    def _values(self, node: ast.expr, frame: pd.DataFrame) -> pd.Series:
        """Return the value of an expression in each row, with gaps where it is unknown."""
        if not reads_any(node, frame.columns):
            with explained(self.formula, self.source):
                value = self.formula.evaluate(ast.unparse(node), {})
                if np.ndim(value):
                    raise ValueError("Values for each row must be a column of the table.")
            return pd.Series(value, frame.index)
        if (name := column_named(node)) is not None:
            return frame[name]
        special = self._over_gaps(node, frame)
        return self._on_complete_rows(node, frame) if special is None else special

    def _over_gaps(self, node: ast.AST, frame: pd.DataFrame) -> pd.Series | None:
        """Return the values of an operation that may be known where an operand is not."""
        match node:
            case ast.BinOp(left, ast.BitAnd(), right):
                return self._truth(left, frame) & self._truth(right, frame)
            case ast.BinOp(left, ast.BitOr(), right):
                return self._truth(left, frame) | self._truth(right, frame)
            case ast.UnaryOp(ast.Invert(), operand):
                return ~self._truth(operand, frame)
            case ast.Call(
                ast.Name("ifelse") | ast.Attribute(ast.Name("np"), "where"), [test, yes, no]
            ):
                tested, chosen = self._values(test, frame), pd.Series(None, frame.index, object)
                is_known, is_false = ~is_missing(tested), tested.isin([0]).to_numpy(dtype=bool)
                for branch, rows in (yes, is_known & ~is_false), (no, is_false):
                    chosen[rows] = self._values(branch, frame[rows]).astype(object)
                return chosen
            case ast.Call(ast.Attribute(owner, "fillna")):
                return self._filled(node, owner, self._with_gaps(frame))
            case ast.Call() if (at_a_gap := self._at_a_gap(node)) is not None:
                if at_a_gap or getattr(node.func, "attr", "") in _TESTS_OF_PRESENCE:
                    frame = self._with_gaps(frame)
                values = self._on_complete_rows(node, frame).fillna(float(at_a_gap))
                return values.astype("boolean")
        return None

    def _with_gaps(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return the rows with their flags' gaps restored, for an operation that looks for gaps."""
        frame = frame.copy(deep=False)
        for name in self.blanks.keys() & set(frame.columns):
            frame[name] = frame[name].mask(frame[name].isin([self.blanks[name]]))
        return frame

    def _filled(self, call: ast.Call, owner: ast.expr, frame: pd.DataFrame) -> pd.Series:
        """Return the values of `owner.fillna(...)`."""
        match call:
            case ast.Call(_, [given], []) | ast.Call(_, [], [ast.keyword("value", given)]):
                is_constant, fill = not reads_any(given, frame.columns), self._values(given, frame)
            case _:
                raise Message(
                    "{label} can give fillna only the value to fill in.", "Write x.fillna(0)."
                ).error(label=self.formula.label)
        if column_named(owner):
            values = self._values(owner, frame)
        elif not pd.api.types.is_numeric_dtype(fill.infer_objects()):  # `numbers` would refuse it
            with explained(self.formula, self.source):
                values = self.formula.evaluate(ast.unparse(owner), dict(frame))
        elif is_constant:  # the call itself fills the gaps that arise in complete rows, as by map
            values = self._on_complete_rows(call, frame)
        else:
            values = self._values(owner, frame)
        return values.astype(object).mask(is_missing(values), fill)

    def _on_complete_rows(self, node: ast.expr, frame: pd.DataFrame) -> pd.Series:
        """Return what the formulas' evaluator gives, or NaN where a column has a gap."""
        uses, columns = self.formula.reads[self.formula.outcome], dict[str, pd.Series]()

        def prepared(part: Any) -> Any:
            """Replace each operation over gaps by a column of its values."""
            if not isinstance(part, ast.AST) or not reads_any(part, uses):
                return part
            if part is not node and (values := self._over_gaps(part, frame)) is not None:
                columns[name := f"_part_{len(columns)}"] = values
                return ast.Name(name)
            if not isinstance(part, OWN_SCOPES):
                for field, child in ast.iter_fields(part):
                    is_list = isinstance(child, list)
                    setattr(part, field, list(map(prepared, child)) if is_list else prepared(child))
            return part

        code = ast.unparse(prepared(node))
        columns |= {name: frame[name] for name in uses if reads_any(node, [name])}
        reads = {name: uses.get(name, Use.ANY) for name in columns}
        is_known = ~np.any([is_missing(column) for column in columns.values()], axis=0)
        numbers = np.full(len(frame), np.nan)
        if is_known.any():
            formula = replace(self.formula, outcome=code, reads={code: reads})
            numbers[is_known] = self.numbers(formula, pd.DataFrame(columns, copy=False)[is_known])
        return pd.Series(numbers, frame.index)

    def _at_a_gap(self, call: ast.Call) -> bool | None:
        """Return what a call gives for a missing value, or None if that is unknown."""
        for keyword in call.keywords:
            if keyword.arg == "na" and isinstance(keyword.value, ast.Constant):  # of str.contains
                return bool(keyword.value.value)
        for each in comparisons_at(call, self.formula.outcome_columns):
            listed = each.values(self.formula.names, self.formula.outcome_columns)
            if getattr(call.func, "attr", "") == "isin" and any(map(pd.isna, listed)):
                return True
        return _AT_A_GAP.get(getattr(call.func, "attr", ""))
