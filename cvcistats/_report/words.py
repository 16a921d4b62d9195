"""Tables, keywords and expressions in the words of a reader who knows no Python."""

import ast
import re
from collections.abc import Iterable, Sized
from typing import Any

from cvcistats._core.errors import CVCIError, Note
from cvcistats._core.phrases import Argument, spoken
from cvcistats._design.formulas.r_operators import as_python
from cvcistats._design.formulas.syntax import column_named
from cvcistats._fitting.fit import Fit

_TABLES = {
    "data_exp": "trial",
    "exp": "trial",
    "data_obs": "external source",
    "obs": "external source",
}
_NOUNS = {
    **{name: f"the {noun}" for name, noun in _TABLES.items()},
    "formula_exp": "the trial's model",
    "formula_obs": "the external model",
    "subset": "the condition for inclusion",
    "reweight": "the reweighting",
    "by": "the subgrouping",
    "groups": "the clustering",
    "method": "the chosen estimator",
    "family": "the kind of regression",
    "learner": "the machine-learning model",
    "prognostic": "the prognostic model",
    "propensity": "the chance of treatment",
    "censoring": "the model of censoring",
    "holdout_shared": "the holding out of shared rows",
    "n_boot": "the number of bootstrap samples",
    "max_bias": "the bound on the bias",
    "max_alpha": "the cap on the error rate",
    "max_weight": "the cap on the weight",
}
_SIGNS: dict[type, str] = {
    ast.Eq: "=",
    ast.NotEq: "≠",
    ast.Lt: "<",
    ast.LtE: "≤",
    ast.Gt: ">",
    ast.GtE: "≥",
    ast.BitAnd: "and",
    ast.BitOr: "or",
    ast.Add: "+",
    ast.Sub: "−",
    ast.Mult: "×",
    ast.Div: "/",
    ast.Pow: "to the power",
}


def words_for(mention: Argument) -> str:
    if mention.name in _TABLES and mention.source:
        return mention.source
    if mention.name == "formula_obs" and mention.source:
        return f"the model for {mention.source}"
    return _NOUNS.get(mention.name, f"the {mention.name.replace('_', ' ')}")


def plain(note: Note) -> str:
    """Return what happened, without the remedy, which only the analyst can apply."""
    return re.sub(r"(^|(?<=\. ))the ", "The ", spoken(note.text, words_for))


def is_unnamed(name: str, sources: Sized) -> bool:
    """Return whether this is a lone source, which has only its argument's name."""
    return len(sources) == 1 and name in ("data_obs", "obs")


def source_words(name: str, sources: Sized) -> str:
    """Return an external source's name within a sentence."""
    return "the external source" if is_unnamed(name, sources) else name


def source_label(name: str, sources: Sized) -> str:
    """Return an external source's name in a table or a figure."""
    return "External source" if is_unnamed(name, sources) else name


def people(fit: Fit) -> str:
    """Return what the rows are. With clusters, a person may have several."""
    return "observations" if fit.description.settings.get("groups") else "participants"


def in_a_list(items: Iterable[str]) -> str:
    """Return "a, b and c"."""
    *others, last = items
    return f"{', '.join(others)} and {last}" if others else last


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def expression_words(code: str) -> str:
    """Return an expression of a formula, such as ``I(re78 > 0)``, without its syntax."""
    tree = _parsed(code)
    return code if tree is None else _words(tree)


def covariate_words(label: str) -> str:
    """Return a row's label in the table of balance, with "site = north" for ``site[north]``."""
    name, bracket, level = label.partition("[")
    is_level = bracket and level.endswith("]") and name.count("(") == name.count(")")
    if not is_level:
        name = label
    name = expression_words(name) if "(" in name else name
    return f"{name} = {level[:-1]}" if is_level else name


def outcome_words(label: str) -> str:
    """Return a formula's left side as a noun, such as "time to relapse"."""
    if "event" not in (parts := survival_words(label)):
        return f"“{expression_words(label)}”"
    return f"time to {parts['event']}"


def survival_words(label: str) -> dict[str, str]:
    """Return the words for the time, the event and any competing event of a ``Surv`` outcome."""
    match _parsed(label):
        case ast.Call(ast.Name("Surv"), arguments, keywords):
            parts = dict(zip(("time", "event", "competing"), arguments, strict=False))
            parts |= {str(keyword.arg): keyword.value for keyword in keywords}
            return {k: (_words if k == "time" else _event)(node) for k, node in parts.items()}
    return {}


def _parsed(code: str) -> ast.expr | None:
    """Return the syntax tree. Nothing is evaluated, so a stored formula is safe here."""
    try:
        return ast.parse(as_python(code), mode="eval").body
    except (SyntaxError, ValueError, CVCIError):
        return None


def _event(node: ast.expr) -> str:
    match node:
        case ast.Compare(_, [ast.Eq()], [ast.Constant(str(label))]):
            return label
    return f"the event “{_words(node)}”"


def _words(node: Any) -> str:
    def inner(part: ast.expr) -> str:
        return f"({_words(part)})" if isinstance(part, ast.BinOp | ast.Compare) else _words(part)

    match node:
        case _ if name := column_named(node):
            return name
        case ast.Constant(value):
            return str(value)
        case ast.Call(ast.Name("I"), [only]) | ast.Call(ast.Attribute(only, "astype")):
            return _words(only)
        case ast.Call(ast.Attribute(column, "isin"), [ast.List(values) | ast.Tuple(values)]):
            return f"{inner(column)} = {' or '.join(map(_words, values))}"
        case ast.Call(ast.Name(name) | ast.Attribute(ast.Name("np"), name), [only], []):
            return f"{name} of {inner(only)}"
        case ast.Compare(left, [sign], [right]) | ast.BinOp(left, sign, right) if (
            type(sign) in _SIGNS
        ):
            return f"{inner(left)} {_SIGNS[type(sign)]} {inner(right)}"
        case ast.UnaryOp(ast.Invert() | ast.Not(), only):
            return f"not {inner(only)}"
    return ast.unparse(node)
