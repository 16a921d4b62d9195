"""How many columns a design will have, found before the engine allocates them."""

import ast
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from cvcistats._core.errors import Message
from cvcistats._core.limits import MOST_COLUMNS, MOST_DESIGN_CELLS
from cvcistats._design.formulas.engines import ENGINES, Columns
from cvcistats._design.formulas.formula import Formula, Use
from cvcistats._design.formulas.syntax import named_object, syntax_tree

# The arguments after the first, as far as they set a size.
_SIZE_ARGUMENTS = {
    "bs": ("df", "knots", "degree"),
    **dict.fromkeys(("cr", "cc", "cs"), ("df", "knots")),
    "poly": ("degree",),
    "hashed": ("levels",),
    "C": ("", "levels"),
    "cut": ("bins",),
    "qcut": ("q",),
    "vander": ("N",),
}
_LIBRARY_FUNCTIONS = {"cut": pd.cut, "qcut": pd.qcut, "vander": np.vander}
_MOST_INNER_BINS = 100_000
_FEW_FACTORS = 4


@dataclass(frozen=True)
class _Width:
    count: int  # of levels, or else of columns
    is_categorical: bool = False


def check_size(formula: Formula, arrays: Columns, n_rows: int, source: str) -> None:
    widths = {factor: _width(formula, factor, arrays) for factor in formula.factors}
    check_columns(formula, _count_columns(formula, widths), n_rows, source)


def check_columns(formula: Formula, n_columns: int, n_rows: int, source: str) -> None:
    if n_columns > MOST_COLUMNS:
        raise Message(
            "{label} makes {n:,} columns from {source}; the limit is {most:,}.",
            "Merge levels, use fewer knots or bins, or remove an interaction.",
        ).error(label=formula.label, n=n_columns, source=source, most=MOST_COLUMNS)
    if n_rows * n_columns > MOST_DESIGN_CELLS:
        raise Message(
            "{source} would make a design of {n_rows:,} rows by {n_columns:,} columns; the limit "
            "in memory is {most:,} cells.",
            "Pass {data_obs} as a Dask frame, or use fewer terms.",
        ).error(source=source, n_rows=n_rows, n_columns=n_columns, most=MOST_DESIGN_CELLS)


def _count_columns(formula: Formula, widths: Mapping[str, _Width]) -> int:
    """Return the design's width, or any number above the limit once that is passed.

    A term spans each subset of its categorical factors that no earlier term does.
    """
    spanned: dict[frozenset[str], int] = {}
    for term in formula.terms:
        if (alone := math.prod(widths[factor].count for factor in term)) > MOST_COLUMNS:
            return alone
        numeric = [factor for factor in term if not widths[factor].is_categorical]
        factors = [f for f in term if widths[f].is_categorical and widths[f].count > 1]
        for size in range(len(factors) + 1):
            for subset in combinations(factors, size):
                spanned[frozenset([*numeric, *subset])] = math.prod(
                    widths[f].count - widths[f].is_categorical for f in [*numeric, *subset]
                )
        if len(spanned) > 10 * MOST_COLUMNS:
            break
    return sum(spanned.values())


def _width(formula: Formula, factor: str, arrays: Columns) -> _Width:
    reads = formula.reads[factor]
    has_flag_levels = formula.engine_name == "patsy"
    if Use.BARE in reads.values() or (Use.FACTOR in reads.values() and "," not in factor):
        (name,) = reads
        if isinstance(values := arrays[name], pd.Categorical):
            return _Width(len(values.categories), True)
        if values.dtype == bool and (has_flag_levels or reads[name] == Use.FACTOR):
            return _Width(2, True)
        if reads[name] == Use.BARE:
            return _Width(1)
    tree = syntax_tree(factor, reads)
    is_marked = _function(formula, tree) == "C"
    if requested := requested_width(formula, factor, arrays):
        return _Width(requested, is_marked or _function(formula, tree) in ("cut", "qcut", "hashed"))
    is_arithmetic = set(reads.values()) == {Use.NUMBER} and all(
        _function(formula, node) == "I" or isinstance(_callee(formula, node), np.ufunc)
        for node in ast.walk(tree)
        if isinstance(node, ast.Call)
    )
    # That is one column or two levels, which matters only in a long interaction.
    if is_arithmetic and all(len(term) <= _FEW_FACTORS for term in formula.terms):
        return _Width(1)
    inner = tree.args[0] if is_marked and isinstance(tree, ast.Call) and tree.args else tree
    values = _value(formula, inner, arrays)
    if np.ndim(values) != 1:
        return _Width(np.shape(values)[1] if np.ndim(values) == 2 else 1)
    values = pd.Series(getattr(values, "array", values))
    if isinstance(values.dtype, pd.CategoricalDtype):
        return _Width(len(values.cat.categories), True)
    if is_marked or values.dtype.kind not in "biuf":
        return _Width(values.nunique(), True)
    return _Width(2, True) if values.dtype == bool and has_flag_levels else _Width(1)


def requested_width(formula: Formula, factor: str, arrays: Columns) -> int:
    """Return the width that a spline, bins or C() ask for, or 0 if only the values can tell."""
    tree = syntax_tree(factor, formula.reads[factor])
    for node in reversed(list(ast.walk(tree))):  # inner calls first, as they are evaluated
        is_bins = _function(formula, node) in ("cut", "qcut")
        most = _MOST_INNER_BINS if is_bins else MOST_COLUMNS
        if (width := _requested(formula, node, arrays)) > most:
            return width
    match tree:
        case ast.Call(_, [first, *_]) if _function(formula, tree) in ("C", "I"):
            return _requested(formula, tree, arrays) or _outermost(formula, first, arrays)
    return _outermost(formula, tree, arrays)


def _outermost(formula: Formula, node: ast.expr, arrays: Columns) -> int:
    # Bins may be numbered instead of labelled, or be merged where they coincide.
    options = {keyword.arg for keyword in getattr(node, "keywords", ())}
    return 0 if options & {"labels", "duplicates"} else _requested(formula, node, arrays)


def _requested(formula: Formula, node: ast.AST, arrays: Columns) -> int:
    function = _function(formula, node)
    if not isinstance(node, ast.Call):
        return 0
    if function == "te":
        return math.prod(max(_requested(formula, x, arrays), 1) for x in node.args)
    wanted = _SIZE_ARGUMENTS.get(function, ())
    given = dict(zip(wanted, node.args[1:], strict=False)) | {
        str(keyword.arg): keyword.value for keyword in node.keywords
    }
    options = (_value(formula, x, arrays) for name, x in given.items() if name and name in wanted)
    return max(_counts(options, function in ("cut", "qcut")), default=0)


def _counts(options: Iterator[Any], are_edges: bool) -> Iterator[int]:
    for option in options:
        if isinstance(option, int | float | np.number) and np.isfinite(option):
            yield int(option)
        elif hasattr(option, "__len__"):
            yield len(option) - are_edges


def _callee(formula: Formula, node: ast.Call) -> Any:
    return named_object(node.func, {**formula.engine.builtins(), **formula.names})


def _function(formula: Formula, node: ast.AST) -> str:
    """Return the usual name of what is called, whichever alias it has here."""
    if not isinstance(node, ast.Call):
        return ""
    callee = _callee(formula, node)
    known = [formula.engine.builtins(), _LIBRARY_FUNCTIONS]
    if formula.engine_name != "patsy":  # its splines work as plain functions
        known.append(ENGINES["patsy"].builtins())
    return next((name for each in known for name, x in each.items() if x is callee), "")


def _value(formula: Formula, node: ast.expr, arrays: Columns) -> Any:
    try:
        return formula.preview(ast.unparse(node), arrays)
    except Exception:  # the engine will report it
        return None
