"""A parsed formula: its terms and columns, and how its expressions are evaluated."""

import ast
import builtins
import keyword
import re
from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cvcistats._core.errors import CVCIError, callers_frame, listing, suggestion
from cvcistats._core.phrases import joined, phrase
from cvcistats._design.formulas.engines import ENGINES, Columns, Engine, Learned, Levels, Term
from cvcistats._design.formulas.expansion import tractable
from cvcistats._design.formulas.operations import ColumnType
from cvcistats._design.formulas.quoting import escaped, mask_quotes, may_name, tilde_position
from cvcistats._design.formulas.r_operators import (
    has_r_operators,
    unparsed,
)
from cvcistats._design.formulas.rewriting import CALLED, Rewriter, helpers
from cvcistats._design.formulas.syntax import column_named, named_object, syntax_tree

Scope = Mapping[str, Any]
# This marks a call whose state is fixed. It is removed from the names of coefficients.
LEARNED_SUFFIX = "__learned{}"
ANY_SUFFIX = re.compile(LEARNED_SUFFIX.format(r"\d+"))


class Use(Enum):
    """How a formula reads a column."""

    BARE = auto()  # x
    FACTOR = auto()  # C(x)
    NUMBER = auto()  # np.log(x)
    ANY = auto()  # x == "a", x.str.lower(), f(x): the expression may expect text


class MissingColumnError(CVCIError):
    """A table lacks a column that was named."""


def callers_scope() -> Scope:
    """Return the names visible to the user's code that called the package."""
    frame, _ = callers_frame()
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def missing_column(source: str, name: object, columns: Sequence[str]) -> CVCIError:
    advice = suggestion(name, columns) or f" Its columns are {listing(columns, most=12)}."
    text = phrase("{source} has no column {name!r}.", source=source, name=name)
    return MissingColumnError(joined([text, advice], ""))


@dataclass(frozen=True)
class Formula:
    label: str  # the argument it came from, such as "formula_obs"
    text: str
    engine_name: str
    outcome_label: str  # as written; empty if the formula has no left side
    outcome: str  # as a Python expression
    right_side: str
    terms: tuple[Term, ...]
    reads: Mapping[str, Mapping[str, Use]]  # for the outcome and each factor: its columns
    names: Mapping[str, Any]
    types: Mapping[str, ColumnType] = field(default_factory=dict)  # once the rows are seen
    # If the outcome is Surv: the codes of the time, the event and any competing event
    survival: tuple[str, ...] = ()

    @property
    def engine(self) -> Engine:
        return ENGINES[self.engine_name]

    @property
    def written_right_side(self) -> str:
        """The right side as the user wrote it, before any call was renamed."""
        return self.text[tilde_position(self.text) + 1 :].strip()

    @property
    def has_competing(self) -> bool:
        return len(self.survival) == 3

    @property
    def outcome_columns(self) -> list[str]:
        return list(self.reads.get(self.outcome, ()))

    @cached_property
    def uses(self) -> dict[str, set[Use]]:
        """The right side's columns, in the order written."""
        uses: dict[str, set[Use]] = {}
        for factor in self.factors:
            for column, use in self.reads[factor].items():
                uses.setdefault(column, set()).add(use)

        def position(column: str) -> int:
            found = re.search(rf"(?<![\w.]){re.escape(escaped(column))}(?!\w)", self.right_side)
            return found.start() if found else len(self.right_side)

        return {column: uses[column] for column in sorted(uses, key=position)}

    @cached_property
    def factors(self) -> list[str]:
        return list(dict.fromkeys(factor for term in self.terms for factor in term))

    @property
    def has_expressions(self) -> bool:
        """Whether the right side runs code on a column, beyond C()."""
        return any(uses - {Use.BARE, Use.FACTOR} for uses in self.uses.values())

    @property
    def outcome_functions(self) -> set[str]:
        """The functions that the left side calls, with np.log and log alike."""
        return set(re.findall(r"(\w+)\s*\(", mask_quotes(self.outcome))) - {"I", "Q"}

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*self.outcome_columns, *self.uses]))

    def columns_of(self, term: Term) -> set[str]:
        return {column for factor in term for column in self.reads[factor]}

    def quoted(self, column: str) -> str:
        """Return a column's name as a term must write it."""
        is_plain = column.isidentifier() and column.isascii() and not keyword.iskeyword(column)
        return column if is_plain else self.engine.quote(column)

    def as_term(self, factor: str) -> str:
        """Return a factor as a formula would write it."""
        tree = syntax_tree(factor, self.reads[factor])
        if (column := column_named(tree)) is not None:
            return self.quoted(column)
        if has_r_operators(factor):  # an engine drops the brackets that Python does not need
            factor = unparsed(ast.parse(factor, mode="eval").body)
        return factor if isinstance(tree, ast.Call) else f"I({factor})"

    def covariate_terms(self, dropped: set[str], usable: set[str]) -> list[str]:
        """Return the terms without their factors in `dropped` columns, if the rest are `usable`."""
        terms = (tuple(x for x in term if dropped.isdisjoint(self.reads[x])) for term in self.terms)
        return [":".join(map(self.as_term, x)) for x in terms if x and self.columns_of(x) <= usable]

    def typed(self, types: Mapping[str, ColumnType]) -> "Formula":
        return replace(self, types=types)

    def written(self, factor: str) -> str:
        """Return a factor as a message names it, which is x where the engine has Q("x")."""
        return next((c for c, use in self.reads[factor].items() if use == Use.BARE), factor)

    def engines_name(self, function: str) -> str | None:
        """Return the engine's own name for a function that the caller may have renamed, if any."""
        provided = self.engine.builtins()
        if function not in self.names:
            return function if function in provided else None
        return next((name for name, x in provided.items() if x is self.names[function]), None)

    @property
    def own_transforms(self) -> list[str]:
        """The calls that learn from the rows, and are not the engine's under a plain name."""
        return [
            name
            for factor in self.factors
            for node in ast.walk(syntax_tree(factor, self.reads[factor]))
            if isinstance(node, ast.Call)
            and self.engine.learns(named_object(node.func, self.names))
            and self.engines_name(name := ast.unparse(node.func)) is None
        ]

    def evaluate(self, code: str, columns: Columns) -> Any:
        """Return the value of one expression. Formulas are code; the data never are."""
        own = {"I": lambda value: value, "Q": columns.__getitem__}
        return eval(self._rewrite(code), {**self._scope({**self.names, **own}), **columns})

    def preview(self, code: str, arrays: Columns) -> Any:
        """Return a factor's value before the engine encodes it."""
        own = {**self.engine.builtins(), "C": lambda value, *_, **__: value}
        columns = {
            name: pd.Series(arrays[name], copy=False) for name in arrays if may_name(code, name)
        }
        with np.errstate(all="ignore"):
            return replace(self, names={**own, **self.names}).evaluate(code, columns)

    def learn(self, right_side: str, columns: Columns, levels: Levels) -> Learned:
        scope = self._scope(self.names)
        return self.engine.learn(
            tractable(right_side, self.engine_name), columns, scope, levels, self._rewrite
        )

    def _rewrite(self, code: str) -> str:
        if code.isascii() and code.isidentifier():
            return code
        return Rewriter(self._all_columns, self.types, self.names, self._is_engines)(code)

    def _is_engines(self, function: ast.expr) -> bool:
        found = named_object(function, self.names)
        if isinstance(function, ast.Name) and not isinstance(found, np.ufunc):
            name = function.id
            if name in ("C", "I", "Q") or self.engines_name(name) or ANY_SUFFIX.search(name):
                return True
        return self.engine.learns(found)

    def _scope(self, names: Mapping[str, Any]) -> dict[str, Any]:
        functions = ChainMap(dict(names), dict(self.engine.builtins()), vars(builtins))
        hidden = {CALLED.format(c): functions[c] for c in self._all_columns if c in functions}
        return {**names, **hidden, **helpers(self.types)}

    @property
    def _all_columns(self) -> set[str]:
        return {column for reads in self.reads.values() for column in reads}
