"""Parse a formula: find its terms, the columns it reads and the caller's names it needs."""

import ast
import builtins
import re
from collections.abc import Sequence
from functools import lru_cache
from numbers import Integral
from typing import Any

from cvcistats._core.errors import CVCIError, Message, reason_of
from cvcistats._core.phrases import DATA_EXP
from cvcistats._design.formulas.engines import ENGINES, Engine, Term
from cvcistats._design.formulas.expansion import TooManyTermsError, tractable
from cvcistats._design.formulas.formula import Formula, Scope, Use, missing_column
from cvcistats._design.formulas.guesses import TREATMENT_NAMES
from cvcistats._design.formulas.quoting import mask_quotes, tilde_position
from cvcistats._design.formulas.r_operators import (
    translated,
    with_calls_translated,
)
from cvcistats._design.formulas.r_syntax import (
    R_FUNCTIONS,
    check_r_syntax,
    unknown_function,
)
from cvcistats._design.formulas.syntax import column_named, syntax_tree


def parse(
    text: object,
    label: str,
    engine_name: str,
    scope: Scope,
    source: str,
    columns: Sequence[str],
    has_outcome: bool = True,
) -> Formula:
    """Parse `text` for the table called `source`, which has `columns`."""
    example = '"y ~ treat + x"' if has_outcome else '"~ x"'

    def refusal(problem: str, remedy: str = "", **fields: Any) -> CVCIError:
        return Message(problem, remedy).error(label=label, text=text, example=example, **fields)

    if not isinstance(text, str):
        raise refusal(
            "{label} must be a string such as {example}, not {given}.",
            "The order of the arguments is {formula_obs}, {formula_exp}, {data_exp}, {data_obs}.",
            given=type(text).__name__,
        )
    text, engine = " ".join(text.splitlines()).strip(), ENGINES[engine_name]
    check_r_syntax(text, label, engine, columns)
    tilde = tilde_position(text)
    left, right = text[:tilde].strip(), text[tilde + 1 :].strip()
    if tilde < 0 or not right or (has_outcome and not left):
        raise refusal("{label} is {text!r}, but must have the form {example}.")
    outcome = engine.as_python(left) if has_outcome else ""
    variables = {*re.findall(r"\w+", text)} - {*columns} if "&" in text or "|" in text else ()
    numbers = {name for name in variables if isinstance(scope.get(name), Integral)}
    try:
        outcome, right = translated(outcome, numbers), with_calls_translated(right, numbers)
        if "%in%" in mask_quotes(right):
            raise SyntaxError("%in% must be within I(). For nesting, write a:b.")
        terms = _terms(right, engine_name)
        factors = [factor for term in terms for factor in term]
        codes = [outcome, *factors] if has_outcome else factors
        trees = {code: syntax_tree(code, columns) for code in codes}
    except TooManyTermsError as error:
        raise refusal("{label} {reason}", reason=error) from None
    except Exception as error:  # each engine has its own syntax errors
        raise refusal(
            "{label} {text!r} cannot be parsed by {engine}: {reason}",
            engine=engine_name,
            reason=str(error).splitlines()[0],
        ) from error
    if not terms:
        raise refusal("{label} {text!r} has no terms.", "To estimate a mean, write 'y ~ 1'.")
    if isinstance(total := trees.get(outcome), ast.BinOp) and isinstance(total.op, ast.Add):
        raise refusal(
            "{label} has more than one outcome.", "For their sum, write I({left}).", left=left
        )

    resolver = _Resolver(label, engine, scope, source, columns)
    survival = _survival_parts(trees.pop(outcome), label) if _is_surv(trees.get(outcome)) else {}
    reads = {code: resolver.read(tree) for code, tree in (trees | survival).items()}
    if survival:
        reads[outcome] = {name: use for code in survival for name, use in reads[code].items()}
    return Formula(
        label,
        text,
        engine_name,
        left,
        outcome,
        right,
        terms,
        reads,
        resolver.names,
        survival=tuple(survival),
    )


@lru_cache(maxsize=64)
def _terms(right_side: str, engine_name: str) -> tuple[Term, ...]:
    return ENGINES[engine_name].parse(tractable(right_side, engine_name))


def _is_surv(tree: ast.expr | None) -> bool:
    return isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name) and tree.func.id == "Surv"


def _survival_parts(call: Any, label: str) -> dict[str, ast.expr]:
    parts = dict(zip(("time", "event", "stop"), call.args, strict=False))
    parts |= {each.arg: each.value for each in call.keywords}
    names = ["time", "event", "competing"] if "competing" in parts else ["time", "event"]
    found = {ast.unparse(parts[name]): parts[name] for name in names if name in parts}
    if not len(found) == len(names) == len(call.args) + len(call.keywords):
        raise Message(
            "{label} must have Surv(time, event), with a time and whether it ended in the event, "
            "or Surv(time, event, competing=other), with whether it ended in another event.",
            "Delayed entry and interval censoring are not supported.",
        ).error(label=label)
    return found


class _Resolver:
    """Decides whether each name is a column, the caller's, or unknown."""

    def __init__(
        self, label: str, engine: Engine, scope: Scope, source: str, columns: Sequence[str]
    ) -> None:
        self.label, self.scope, self.source, self.columns = label, scope, source, columns
        self.provided = engine.builtins()
        self.names: dict[str, Any] = {}

    def read(self, tree: ast.expr) -> dict[str, Use]:
        match tree:
            case ast.Call(ast.Name("C"), [first, *options], keywords) if column_named(first):
                for option in [*options, *keywords]:
                    self._visit(option, Use.ANY, set())
                return {self._column(first): Use.FACTOR}
        if column_named(tree):
            return {self._column(tree): Use.BARE}
        nodes = list(ast.walk(tree))
        bound = {n.arg for n in nodes if isinstance(n, ast.arg)} | {
            n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)
        }
        return self._visit(
            tree, Use.ANY if any(map(self._may_read_text, nodes)) else Use.NUMBER, bound
        )

    def _may_read_text(self, node: ast.AST) -> bool:
        match node:
            case ast.Compare(comparators=[ast.Constant(str()) | ast.Name()]):
                return True
            case ast.Attribute(value=owner):
                return column_named(owner) not in ("np", "numpy")
            case ast.Call(ast.Name(name)):
                return name not in self.provided and name not in R_FUNCTIONS
        return False

    def _column(self, node: ast.AST) -> str:
        name = column_named(node)
        if name in self.columns:
            return str(name)
        error = missing_column(self.source, name, self.columns)
        if str(name).casefold() in TREATMENT_NAMES and self.source != DATA_EXP:
            remedy = "If all its rows are controls, add that column with the value for control."
            raise Message("{lacking}", remedy).error(lacking=reason_of(error))
        raise error

    def _visit(self, node: ast.AST, use: Use, bound: set[str]) -> dict[str, Use]:
        children = list(ast.iter_child_nodes(node))
        if (name := column_named(node)) is not None:
            if name in bound:
                return {}
            if name not in self.columns and isinstance(node, ast.Name) and self._capture(name):
                return {}
            return {self._column(node): use}
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            if not self._capture(node.func.id, is_called=True):
                raise unknown_function(node.func.id, self.label)
            children.remove(node.func)
        return {k: v for child in children for k, v in self._visit(child, use, bound).items()}

    def _capture(self, name: str, is_called: bool = False) -> bool:
        if (
            name not in R_FUNCTIONS
            and name in self.provided
            and self.scope.get(name) is self.provided[name]
        ):
            return True  # imported from the engine, so a stored model need not ask for it
        if name in self.scope and (callable(self.scope[name]) or not is_called):
            self.names[name] = self.scope[name]
        elif name in R_FUNCTIONS:
            self.names[name] = R_FUNCTIONS[name]
        else:
            return name in self.provided or (hasattr(builtins, name) and name != "id")
        return True
