"""A formula's right side as plain data without rows, from which new rows can be predicted."""

import ast
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from cvcistats._core.errors import CVCIError, Message
from cvcistats._core.limits import LEAST_SHOWN_ROWS
from cvcistats._core.phrases import argument
from cvcistats._core.rows import Array
from cvcistats._design.formulas.encoder import Conformed, Encoder, Schema
from cvcistats._design.formulas.engines import ENGINES
from cvcistats._design.formulas.fixed import FixedTransform, calls, rebound
from cvcistats._design.formulas.formula import Formula, Scope
from cvcistats._design.formulas.parsing import parse
from cvcistats._design.formulas.rewriting import Rewriter
from cvcistats._design.formulas.transforms import LEARNERS

_PURPOSE = "without the fitted rows"
_PROBE_ROWS = 4
MOST_SCALE_LABELS = 100
MOST_VISITS = 40  # more rows than this are taken for several people's
_FEW_LABELS = 20


@dataclass(frozen=True, kw_only=True)
class FrozenDesign:
    written: str  # the right side as the user wrote it
    renamed: str  # and with each stateful call renamed
    engine: str
    transforms: dict[str, FixedTransform]
    levels: dict[str, tuple[Any, ...]]  # of each categorical factor
    schema: Schema
    names: tuple[str, ...]  # of the caller's functions and constants that it uses
    aliases: dict[str, str] = field(default_factory=dict)  # the caller's names for the engine's
    # Made-up rows and their design, by which a function that is supplied later is recognised.
    probe: pd.DataFrame | None = None
    at_probe: Array | None = None

    def matrix(self, rows: Conformed, names: Scope, source: str) -> Array:
        """Return the design of any rows. `names` has the caller's functions and constants."""
        text, columns = f"~ {self.written}", self.schema.columns
        provided = ENGINES[self.engine].builtins()
        names = {**names, **{alias: provided[name] for alias, name in self.aliases.items()}}
        label = argument("formula_obs")
        formula = parse(text, label, self.engine, names, source, columns, has_outcome=False)
        formula = replace(
            formula.typed(self.schema.types),
            right_side=self.renamed,
            names={**formula.names, **self.transforms},
        )
        encoder = Encoder(formula, self.schema, rows, source, self.levels)
        design = encoder.matrix(rows, source)
        encoder.require_row_by_row("on new rows")
        return design


def freeze(encoder: Encoder) -> FrozenDesign:
    """Return the design as plain data, or raise CVCIError if that would give other values."""
    encoder.require_row_by_row(_PURPOSE)
    if encoder.formula.own_transforms:
        raise _learns_itself(encoder.formula)
    formula = _with_fixed_transforms(encoder)
    used = [k for k in formula.names if re.search(rf"\b{k}\b", formula.written_right_side)]
    aliases = {
        alias: name
        for alias in used
        if (name := formula.engines_name(alias)) and formula.engine.is_stateful(name)
    }
    needed = _with_needed_labels(encoder)
    personal = [name for name in needed if not _is_scale(encoder, name)]
    kept = set(needed).difference(personal)
    frozen = FrozenDesign(
        written=formula.written_right_side,
        renamed=formula.right_side,
        engine=formula.engine_name,
        transforms={k: v for k, v in formula.names.items() if isinstance(v, FixedTransform)},
        levels=Encoder(formula, encoder.schema, encoder.template, encoder.source).factor_levels,
        schema=without_labels(encoder.schema, encoder.schema.covariates.keys() - kept),
        names=tuple(name for name in used if name not in aliases),
        aliases=aliases,
    )
    if formula.has_expressions:
        # On part of the rows, a transform that still learns would learn something else.
        rows = encoder.template.thinned()[1::3]
        expected = encoder.matrix(rows, encoder.source)
        as_text = {name: np.asarray(rows.arrays[name], dtype=object) for name in personal}
        rows = replace(rows, arrays={**rows.arrays, **as_text})
        refusal = _needs_labels(formula, personal[0]) if personal else _learns_itself(formula)
        try:
            found = frozen.matrix(rows, formula.names, encoder.source)
        except CVCIError:  # whose message may quote a row
            raise refusal from None
        scale = np.abs(expected).max(axis=0)
        if found.shape != expected.shape or (np.abs(found - expected) > 1e-9 * scale).any():
            raise refusal
    return _with_probe(frozen, encoder) if frozen.names else frozen


def without_labels(schema: Schema, names: Collection[str]) -> Schema:
    """Return the schema without the declared categories and value labels of these columns."""
    covariates = {
        name: replace(x, type=replace(x.type, categories=(), is_ordered=False, codes={}))
        for name, x in schema.covariates.items()
        if name in names
    }
    return replace(schema, covariates={**schema.covariates, **covariates})


def _with_needed_labels(encoder: Encoder) -> list[str]:
    """Return the columns whose declared categories or value labels an expression looks up."""
    formula, schema = encoder.formula, encoder.schema

    def is_engines(function: ast.expr) -> bool:
        return formula.engines_name(ast.unparse(function)) is not None

    def rewritten(schema: Schema) -> list[str]:
        rewrite = Rewriter(schema.columns, schema.types, formula.names, is_engines)
        return list(map(rewrite, formula.factors))

    labelled = [name for name, x in schema.covariates.items() if x.type.categories or x.type.codes]
    return [x for x in labelled if rewritten(without_labels(schema, [x])) != rewritten(schema)]


def are_shared(counts: "pd.Series[int]") -> "pd.Series[bool]":
    """Return which labels several people have. Among many, a few rows may be one's visits."""
    is_few = (counts > 0).sum() <= _FEW_LABELS
    return counts >= LEAST_SHOWN_ROWS if is_few else counts > MOST_VISITS


def _is_scale(encoder: Encoder, name: str) -> bool:
    """Return whether a column's labels are a code book, such as stages, and not people's own."""
    coding = encoder.schema.covariates[name]
    labels = {*coding.type.categories, *coding.type.codes}
    counts = pd.Series(encoder.template.arrays[name]).value_counts()
    is_shared = 2 * counts[are_shared(counts)].sum() > counts.sum()
    is_few = len(labels) <= min(MOST_SCALE_LABELS, 4 * int((counts > 0).sum()))
    return labels <= set(coding.levels) or bool(is_shared and is_few)


def _needs_labels(formula: Formula, name: str) -> CVCIError:
    return Message(
        "{label} needs the order or the codes of the categories of {name!r}. They may be people's "
        "own values, so they are not kept {purpose}.",
        "Compute that term as a column beforehand.",
    ).error(label=formula.label, name=name, purpose=_PURPOSE)


def _learns_itself(formula: Formula) -> CVCIError:
    return Message(
        "{label} has a transform of your own that learns from the data, so it cannot be evaluated "
        "{purpose}.",
        "Compute that column beforehand.",
    ).error(label=formula.label, purpose=_PURPOSE)


def _with_probe(frozen: FrozenDesign, encoder: Encoder) -> FrozenDesign:
    probe = {}
    for name, values in encoder.template.arrays.items():
        coding = encoder.schema.covariates.get(name)
        if isinstance(values, pd.Categorical) and (coding is None or coding.kind == "factor"):
            probe[name] = np.resize(np.asarray(values.categories), _PROBE_ROWS)
        elif isinstance(values, np.ndarray) and values.dtype.kind in "biuf":
            parts = np.array_split(np.sort(values), _PROBE_ROWS)
            means = np.array([part.mean() if len(part) else values.mean() for part in parts])
            is_whole = (values == values.astype(float).round()).all()
            probe[name] = (means.round() if is_whole else means).astype(values.dtype)
        else:  # labels that name no coefficient, of which any may be a person's own
            return frozen
    try:
        frame = pd.DataFrame(probe)
        design = frozen.matrix(frozen.schema.conform(frame, "exog"), encoder.formula.names, "exog")
    except CVCIError:  # the function is not defined between the rows' values
        return frozen
    return replace(frozen, probe=frame, at_probe=design)


def _with_fixed_transforms(encoder: Encoder) -> Formula:
    formula = encoder.formula
    for number, call, function in calls(formula, formula.engine.is_stateful):
        formula = rebound(formula, number, call, _Recorder(formula.engine_name, function))
    if formula is encoder.formula:
        return formula
    # Learning the design calls each recorder on the rows.
    _ = Encoder(formula, encoder.schema, encoder.template, encoder.source).names
    names = {k: v.fixed if isinstance(v, _Recorder) else v for k, v in formula.names.items()}
    return replace(formula, names=names)


@dataclass
class _Recorder:
    """Stands in for a stateful call, and learns from the rows of its first evaluation."""

    engine: str
    function: str
    fixed: FixedTransform | None = None

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        self.fixed = self.fixed or self._learn(arguments, keywords)
        return self.fixed(*arguments, **keywords)

    def _learn(self, arguments: tuple[Any, ...], keywords: Mapping[str, Any]) -> FixedTransform:
        if self.engine == "formulaic":
            return FixedTransform.learned_by_formulaic(self.function, *arguments, **keywords)
        if self.function in LEARNERS:
            x = np.asarray(arguments[0], dtype=float)
            return LEARNERS[self.function](
                lambda summarise: [summarise(x)], self.engine, *arguments[1:], **keywords
            )
        options: dict[str, Any] = {}
        constraints = keywords.get("constraints")
        if self.function != "te":
            options, constraints = _cubic_spline(self.function, *arguments, **keywords)
        if isinstance(constraints, str):  # "center"
            free = FixedTransform(self.engine, self.function, options)(*arguments)
            constraints = np.asarray(free).mean(axis=0, keepdims=True)
        return FixedTransform(self.engine, self.function, {**options, "constraints": constraints})


def _cubic_spline(
    function: str,
    x: Any,
    df: int | None = None,
    knots: Any = None,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    constraints: Any = None,
) -> tuple[dict[str, Any], Any]:
    """Return the options of patsy's cr or cc, with knots at quantiles of the distinct values."""
    x = np.unique(np.asarray(x, dtype=float))
    lower = x[0] if lower_bound is None else lower_bound
    upper = x[-1] if upper_bound is None else upper_bound
    if knots is None:
        assert df is not None
        n_constraints = 0 if constraints is None else len(np.atleast_2d(constraints))
        n_knots = df + n_constraints + (function == "cc")
        knots = np.quantile(x[(lower <= x) & (x <= upper)], np.linspace(0, 1, n_knots)[1:-1])
    return {"knots": list(knots), "lower_bound": lower, "upper_bound": upper}, constraints
