"""Rewrite an expression so that its columns keep their meaning. Terms keep their written names.

Numbers reach an expression as floats, which cannot overflow. The rewritten code makes integers of
them where that matters, counts with booleans, and restores the order and the codes of labels.
"""

import ast
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cvcistats._design.formulas import dates, operations
from cvcistats._design.formulas.operations import ColumnType
from cvcistats._design.formulas.syntax import (
    OWN_SCOPES,
    Comparison,
    column_named,
    comparisons_at,
    is_number,
    named_object,
    reads_any,
    syntax_tree,
)

# A function's name where a column has the same one, as in C + C(site).
CALLED = "_called_{}"
_ARITHMETIC: dict[type[ast.AST], str] = {
    ast.Add: "add",
    ast.Sub: "sub",
    ast.Mult: "mul",
    ast.Div: "truediv",
    ast.FloorDiv: "floordiv",
    ast.Mod: "mod",
    ast.Pow: "pow",
}
_BITWISE = (ast.BitAnd, ast.BitOr, ast.LShift, ast.RShift)
_ARITHMETIC_METHODS = {"subtract": "sub", "multiply": "mul", "div": "truediv"} | {
    name: name for name in _ARITHMETIC.values()
}


def helpers(types: Mapping[str, ColumnType]) -> dict[str, Any]:
    """Return the names that rewritten code needs."""
    return {"_operations_": operations, "_dates_": dates, "_types_": types}


def _parsed(code: str) -> ast.expr:
    return ast.parse(code, mode="eval").body


def _operation(name: str, *arguments: Any) -> ast.Call:
    function = ast.Attribute(ast.Name("_operations_", ast.Load()), name, ast.Load())
    return ast.Call(
        function, [x if isinstance(x, ast.expr) else ast.Constant(x) for x in arguments], []
    )


@dataclass(frozen=True)
class Rewriter:
    columns: Collection[str]
    types: Mapping[str, ColumnType]
    names: Mapping[str, Any]  # the caller's
    is_engines: Callable[[ast.expr], bool]  # whether the engine must see a call of it as written

    def __call__(self, code: str) -> str:
        return ast.unparse(self._visit(syntax_tree(code, self.columns)))

    def _visit(self, node: Any, is_logical: bool = False) -> Any:
        """Rewrite a node. Within &, | and ~ it `is_logical`, and a sum of booleans means "any"."""
        if isinstance(node, OWN_SCOPES) or not reads_any(node, self.columns):
            return node
        restored = self._restored_labels(node) | self._restored_values(node)
        finish = self._plan(node, is_logical)
        operator = getattr(node, "op", None)
        is_logical = isinstance(operator, ast.BitAnd | ast.BitOr | ast.Invert) or (
            is_logical and isinstance(operator, ast.Add)
        )

        def visited(child: Any) -> Any:
            if not isinstance(child, ast.AST):
                return child
            if isinstance(child, ast.Attribute) and child.value in restored:
                return ast.Attribute(restored[child.value], child.attr, ast.Load())
            return restored.get(child) or self._visit(child, is_logical)

        for name, child in ast.iter_fields(node):
            is_list = isinstance(child, list)
            setattr(node, name, list(map(visited, child)) if is_list else visited(child))
        match node:
            case ast.Call(ast.Name(name) as function) if name in self.columns:
                function.id = CALLED.format(name)
        return finish(node) if finish else node

    def _restored_labels(self, node: ast.AST) -> dict[ast.AST, ast.expr]:
        """Return replacements for the operands that need their codes or declared categories."""
        found: dict[ast.AST, tuple[str, str]] = {}
        for each in comparisons_at(node, self.columns):
            column = self.types.get(each.column, ColumnType())
            values = each.values(self.names, self.columns) if column.codes else []
            is_numeric = all(map(is_number, values)) if values else self._is_float(each.other)
            if column.codes and is_numeric:
                found[each.operand] = "coded", each.column
            elif column.categories and each.kind == "order":
                found[each.operand] = "categorical", each.column
        match node:
            case ast.Attribute(owner, "cat" | "min" | "max" | "clip") if self._of(owner).categories:
                found[owner] = "categorical", str(column_named(owner))
            case ast.Call(ast.Name() as function, arguments) if not self.is_engines(function):
                for argument in arguments:
                    if self._of(argument).is_ordered:
                        found[argument] = "categorical", str(column_named(argument))
        return {
            operand: _parsed(f"_operations_.{how}({self._column(name)}, _types_[{name!r}])")
            for operand, (how, name) in found.items()
        }

    def _restored_values(self, node: ast.AST) -> dict[ast.AST, ast.expr]:
        """Return replacements that compare dates as dates, and decimals as they were typed."""
        found, comparisons = dict[ast.AST, str](), comparisons_at(node, self.columns)
        for each in comparisons:
            column, held = self._column(each.column), self.types.get(each.column, ColumnType())
            if held.kind != "float" and not held.dates:
                continue
            # between() compares one operand with two bounds.
            bounds = [other for other in comparisons if other.operand is each.operand]
            values = [x for bound in bounds for x in bound.values(self.names, self.columns)]
            if held.kind == "float":
                if decimals := [float(x) for x in values if operations.is_rounded_by_float32(x)]:
                    found[each.operand] = f"_operations_.as_typed({column}, {decimals})"
            elif any(self._needs_dates(bound, held.dates, values) for bound in bounds):
                found[each.operand] = f"_dates_.column_as_dates({column}, {held.dates!r})"
                if values and not reads_any(each.other, self.columns):
                    constant = f"{ast.unparse(each.other)}, {held.dates!r}, {column}.dtype"
                    found[each.other] = f"_dates_.constant_as_dates({constant})"
            elif held.dates == "iso" and each.kind == "order":
                found[each.operand] = f"_dates_.still_iso({column})"
        match node:  # such as pd.to_datetime(day) >= '01/06/2020', where pandas would guess
            case ast.Compare(left, [ast.Lt() | ast.LtE() | ast.Gt() | ast.GtE()], [right]):
                for side in () if comparisons else (left, right):
                    if isinstance(side, ast.Constant) and dates.sort_wrongly([side.value]):
                        found[side] = f"_dates_.constant_as_dates({side.value!r}, 'text')"
        return {operand: _parsed(code) for operand, code in found.items()}

    def _needs_dates(self, each: Comparison, written: dates.Dates, values: list[Any]) -> bool:
        """Whether the comparison would go wrong on the column as it is held."""
        other = self._of(each.other).dates
        if each.kind == "lookup" or any(map(is_number, values)):
            return False
        if written == "time":  # which may also be a length of time
            return any(map(dates.is_date, values)) or bool(other)
        if other == "time" or not all(isinstance(value, str) for value in values):
            return True
        sorts_rightly = written == "iso" and other in ("", "iso") and all(map(dates.is_iso, values))
        return each.kind == "order" and not sorts_rightly

    def _column(self, name: str) -> str:
        return f"{CALLED.format('Q') if 'Q' in self.columns else 'Q'}({name!r})"

    def _plan(self, node: ast.AST, is_logical: bool) -> Callable[[Any], ast.expr] | None:
        """Return what to do with a node once its parts are rewritten, judging by it as written."""
        match node:
            case ast.BinOp(left, operator, right) if isinstance(operator, _BITWISE):
                if self._is_whole(left) and self._is_whole(right) and self._has_integers(node):
                    return lambda new: ast.BinOp(
                        _operation("whole", new.left), new.op, _operation("whole", new.right)
                    )
            case ast.BinOp(left, operator, right) if type(operator) in _ARITHMETIC:
                name = _ARITHMETIC[type(operator)]
                is_any = is_logical and name == "add"
                if not (is_any or self._is_float(left) or self._is_float(right)):
                    return lambda new: _operation("arithmetic", name, new.left, new.right)
            case ast.UnaryOp(ast.USub(), operand) if not self._is_float(operand):
                return lambda new: _operation("arithmetic", "neg", new.operand)
            case ast.Subscript(_, ast.Tuple(places)) if any(map(self._is_integer, places)):
                return lambda new: ast.Subscript(
                    new.value,
                    ast.Tuple(
                        [
                            x if isinstance(x, ast.Slice) else _operation("whole", x)
                            for x in new.slice.elts
                        ]
                    ),
                )
            case ast.Subscript(_, index) if self._is_integer(index):
                if not isinstance(index, ast.Slice):
                    return lambda new: ast.Subscript(new.value, _operation("whole", new.slice))
            case ast.Call(function) if not self.is_engines(function):
                is_method = isinstance(function, ast.Attribute) and reads_any(
                    function, self.columns
                )
                return self._plan_method(node) if is_method else self._plan_function(node)
        return None

    def _plan_method(self, node: Any) -> Callable[[Any], ast.expr] | None:
        """Return how to rewrite a call of a column's method, or None if it is right as it is."""
        owner, name = node.func.value, node.func.attr
        if name in _ARITHMETIC_METHODS and len(node.args) == 1 and not node.keywords:
            operator = _ARITHMETIC_METHODS[name]
            return lambda new: _operation("arithmetic", operator, new.func.value, *new.args)
        if name == "isin" and len(node.args) == 1:
            return lambda new: _operation("isin", new.func.value, *new.args)
        if not self._is_integer(owner):
            return None
        if name == "astype" and "categor" not in ast.unparse(node).lower():
            return lambda new: ast.Call(
                ast.Attribute(_operation("whole", new.func.value), name), new.args, new.keywords
            )
        if name in ("map", "apply", "pipe", "transform"):
            return lambda new: _call(_operation("method", name), (0,), new, new.func.value)
        return None

    def _plan_function(self, node: ast.Call) -> Callable[[Any], ast.expr] | None:
        """Return how to rewrite a call of a function, or None if it is right as it is."""
        if any(isinstance(argument, ast.Starred) for argument in node.args):
            return None
        is_plain = all(self._is_float(x) or not reads_any(x, self.columns) for x in node.args)
        if isinstance(function := named_object(node.func, self.names), np.ufunc):
            if (is_plain and len(node.args) <= function.nin) or node.keywords:
                return None
            return lambda new: _operation("ufunc", new.func, *new.args)
        integers = tuple(place for place, x in enumerate(node.args) if self._is_integer(x))
        if is_plain and not integers:
            return None
        return lambda new: _call(new.func, integers, new)

    def _of(self, node: ast.AST) -> ColumnType:
        return self.types.get(column_named(node) or "", ColumnType())

    def _is_float(self, node: ast.AST) -> bool:
        """Whether it is sure to be evaluated in floats."""
        match node:
            case ast.Constant(float()):
                return True
            case ast.BinOp(left, operator, right) if type(operator) in _ARITHMETIC:
                return self._is_float(left) or self._is_float(right)
            case ast.UnaryOp(ast.USub(), operand):
                return self._is_float(operand)
        return self._of(node).kind in ("float", "integer")

    def _is_integer(self, node: ast.AST) -> bool:
        """Whether it may be floats only because integer columns are handed over so."""
        return self._has_integers(node) and self._is_whole(node)

    def _has_integers(self, node: ast.AST) -> bool:
        if isinstance(node, ast.Compare):
            return False
        is_column = self._of(node).kind in ("integer", "long")
        return is_column or any(map(self._has_integers, ast.iter_child_nodes(node)))

    def _is_whole(self, node: ast.AST) -> bool:
        if (name := column_named(node)) in self.columns:
            return self._of(node).kind != "float"
        match node:
            case ast.Compare():
                return True
            case ast.Div() | ast.Constant(float() | "float" | "float64"):
                return False
            case ast.Name():
                return name != "float" and not isinstance(self.names.get(node.id), float)
        return all(map(self._is_whole, ast.iter_child_nodes(node)))


def _call(function: ast.expr, integers: tuple[int, ...], call: ast.Call, *owner: Any) -> ast.expr:
    rewritten = _operation("call", function, integers, *owner, *call.args)
    rewritten.keywords = call.keywords
    return rewritten
