"""Which column is the treatment, which level is treated, and the same contrast in every table."""

import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cvcistats._core.errors import Message, Note, listing, suggestion
from cvcistats._core.limits import MOST_COLUMNS
from cvcistats._core.rows import Array
from cvcistats._design.formulas.columns import Contents, as_factor, distinct, ordered_levels, plain
from cvcistats._design.formulas.formula import Formula, Use
from cvcistats._design.formulas.guesses import TREATMENT_BY_TABLE, TREATMENT_NAMES, level_notes
from cvcistats._design.formulas.operations import ColumnType
from cvcistats._design.formulas.sizes import requested_width


def level_key(level: Any) -> Any:
    """Return one key for all spellings of a level: 1, 1.0, True and "1"; "Drug" and " drug"."""
    try:
        return float(level)
    except (TypeError, ValueError):
        folded = unicodedata.normalize("NFC", str(level)).strip().casefold()
        return {"true": 1.0, "false": 0.0}.get(folded, folded)


@dataclass(frozen=True)
class ArmCoding:
    """The treatment as one formula sees it."""

    column: str
    control: Any
    treated: Any
    levels: tuple[Any, ...] | None  # the order of a factor; None for numbers and booleans
    codes: dict[Any, Any] = field(default_factory=dict)  # of the two levels, if they are labels

    @property
    def type(self) -> ColumnType:
        if self.levels is not None:
            return ColumnType(codes=self.codes)
        if isinstance(self.treated, bool):
            return ColumnType("flag")
        return ColumnType("integer" if isinstance(self.treated, int) else "float")

    @property
    def contents(self) -> Contents:
        if self.levels is not None:
            return Contents("category", self.levels, 2, self.levels)
        return Contents("flag" if isinstance(self.treated, bool) else "number")

    def indicator(self, column: pd.Series, source: str) -> Array:
        column = plain(column)
        keys = level_key(self.treated), level_key(self.control)
        if column.dtype.kind in "biuf" and all(isinstance(key, float) for key in keys):
            treated, control = (column.to_numpy() == key for key in keys)
            if (treated | control).all():
                return np.asarray(treated)
        codes, values = distinct(column)
        return np.array([self.is_treated(value, source) for value in values], dtype=bool)[codes]

    def is_treated(self, value: Any, source: str) -> bool:
        if level_key(value) not in (level_key(self.control), level_key(self.treated)):
            raise Message(
                "The treatment {column!r} of {source} has the level {value!r}, which matches "
                "neither arm of {data_exp} {arms}. Code the treatment with the same two values in "
                "both sources."
            ).error(
                column=self.column, source=source, value=value, arms=(self.control, self.treated)
            )
        return bool(level_key(value) == level_key(self.treated))

    def values_for(self, treated: Array) -> Any:
        if self.levels is not None:
            codes = np.where(treated, *map(self.levels.index, (self.treated, self.control)))
            return as_factor(codes, self.levels)
        values = np.array([self.control, self.treated])
        return (values if values.dtype == bool else values.astype(float)).take(treated)


def treatment_columns(formulas: Sequence[tuple[Formula, str | None]]) -> list[str]:
    """Return the treatment's name in each table, or empty names if a mean is estimated.

    Each formula comes with the name that the user gave for it. The experiment's is the first.
    """
    if not any(formula.uses or given for formula, given in formulas):
        return [""] * len(formulas)
    in_any = {name for formula, _ in formulas for name in formula.uses}
    columns = [_find(formula, given, given in in_any) for formula, given in formulas]
    (exp, given_for_exp), in_exp = formulas[0], columns[0]
    for (formula, given), own in zip(formulas, columns, strict=True):
        is_crossed = own != in_exp and (in_exp in formula.uses or own in exp.uses)
        if is_crossed and not (given and given_for_exp):
            raise Message(
                "The treatment seems to be {in_exp!r} in {formula_exp} but {own!r} in {label}. Say "
                'which with {treatment="name"}, or {each} if its name differs in the experiment. '
                "It must have one name in all sources."
            ).error(in_exp=in_exp, own=own, label=formula.label, each=TREATMENT_BY_TABLE)
    return columns


def _find(formula: Formula, given: str | None, is_in_any_formula: bool) -> str:
    variables = list(formula.uses)
    if given is not None and given not in variables:
        remedy = "If its name differs between the tables, pass {each}." if is_in_any_formula else ""
        raise Message(
            "{treatment=given} is not a variable of {label} {text!r}.{advice}", remedy
        ).error(
            each=TREATMENT_BY_TABLE,
            given=given,
            label=formula.label,
            text=formula.text,
            advice=suggestion(given, variables) or " Add it to the formula.",
        )
    if not variables:
        raise Message(
            "{label} {text!r} has no treatment, but the other formula has. Name it in both, or "
            "write 'y ~ 1' in both to estimate a mean."
        ).error(label=formula.label, text=formula.text)
    named = [name for name in variables if name.casefold() in TREATMENT_NAMES]
    if given is None and len(named) > 1:
        raise Message(
            "{label} has several variables named like a treatment: {names}. Say which it is with "
            '{treatment="name"}.'
        ).error(label=formula.label, names=listing(named))
    return given or (named or variables)[0]


@dataclass(frozen=True)
class Treatment:
    """The treatment in one formula, before it is settled which level is treated."""

    formula: Formula
    column: str
    levels: tuple[Any, ...]  # the experiment's two, in the spelling that this formula needs
    value_codes: Mapping[Any, Any]  # of the column's labels, if a file gave it any

    @cached_property
    def codes(self) -> dict[Any, Any]:
        """The value codes of both levels, or none unless both have one."""
        by_key = {level_key(label): code for label, code in self.value_codes.items()}
        found = {x: self.value_codes.get(x, by_key.get(level_key(x))) for x in self.levels}
        return {} if None in found.values() else found

    def coding(self, treated: int, keep_order: bool) -> ArmCoding:
        levels = self.levels
        is_numeric = all(isinstance(level, int | float) for level in levels)
        is_factor = not is_numeric or self.formula.uses[self.column] == {Use.FACTOR}
        order = (levels if keep_order or treated else levels[::-1]) if is_factor else None
        return ArmCoding(self.column, levels[1 - treated], levels[treated], order, self.codes)

    @cached_property
    def stated(self) -> set[int]:
        """The level that a term such as C(arm, Treatment("b")) or I(arm == "a") sets to one."""
        formula, column, coding = self.formula, self.column, self.coding(1, keep_order=True)
        for factor in formula.factors:
            reads = formula.reads[factor]
            is_default = reads.get(column) == Use.BARE or (
                reads.get(column) == Use.FACTOR and "," not in factor
            )
            if list(reads) != [column] or is_default:
                continue
            both = {column: pd.Series(coding.values_for(np.array([False, True])))}
            typed = formula.typed({column: coding.type})
            if requested_width(typed, factor, both) > MOST_COLUMNS:
                break
            try:
                coded = typed.learn(factor, both, {}).build(both)[:, -1].tolist()
            except Exception:  # reported with its context when the design is built
                break
            if sorted(coded) == [0, 1]:
                return {int(coded[1])}
        return set()


def experiment_levels(column: pd.Series, name: str) -> tuple[Any, ...]:
    """Return the experiment's two arms, in the order that a formula would give them."""
    contents = Contents.of(column, [Use.FACTOR])
    levels = ordered_levels([contents])
    if len(set(map(level_key, levels))) == 1:
        raise Message(
            "{data_exp} has one arm only: {name!r} is always {level!r}. An experiment needs both; "
            "are {data_exp} and {data_obs} swapped?"
        ).error(name=name, level=levels[0])
    if contents.n_levels != 2:
        raise Message(
            "The treatment must have two values, but {name!r} has {count:,} in {data_exp}: {all}. "
            'Which column is the treatment? Say so with {treatment="name"}. To compare two arms of '
            "several, pass {treated=b}, {control=a}."
        ).error(
            name=name, count=contents.n_levels, all=listing(levels, 4), a=levels[0], b=levels[1]
        )
    return levels


def respelt(own: Treatment, found: Iterable[Any], source: str) -> tuple[Treatment, list[Note]]:
    """Return the treatment in the source's own spelling where its formula quotes that, and notes.

    `found` are the source's levels. One that matches neither arm is an error.
    """
    levels, notes = own.levels, []
    arms, spelt = ArmCoding(own.column, levels[0], levels[1], None), list(levels)
    for value in found:
        index = int(arms.is_treated(value, source))
        if isinstance(value, bool) and set(map(level_key, levels)) != {0, 1}:
            raise Message(
                "The treatment is boolean in {source} but {levels} in {data_exp}. Code it with the "
                "same two values in both sources."
            ).error(source=source, levels=listing(levels))
        if isinstance(value, str) and value != levels[index]:
            message = Message("The arm {value!r} of {source} is {level!r} of {data_exp}.")
            notes.append(message.note(value=value, source=source, level=levels[index]))
            if repr(value)[1:-1] in own.formula.right_side.replace('"', "'").split("'")[1::2]:
                spelt[index] = value
    return replace(own, levels=tuple(spelt)), notes


def code_arms(treatments: Sequence[Treatment], treated: Any) -> tuple[list[ArmCoding], list[Note]]:
    """Return one contrast in each formula's coding. The experiment's treatment is the first.

    Its formula, or the first source's, may state which level is treated.
    """
    exp, notes = treatments[0], list[Note]()
    keys, stated = list(map(level_key, exp.levels)), {x for y in treatments[:2] for x in y.stated}
    if treated is not None:
        if level_key(treated) not in keys:
            coded = (label for label, code in exp.codes.items() if code == level_key(treated))
            treated = next(coded, treated)
        if level_key(treated) not in keys:
            raise Message(
                "{treated=given} is not a level of {name!r} in {data_exp}, which has {levels}. "
                "Pass one of those, as in {treated=last}."
            ).error(given=treated, name=exp.column, levels=listing(exp.levels), last=exp.levels[1])
        index = keys.index(level_key(treated))
    elif len(stated) > 1:
        raise Message(
            "{formula_exp} and {label} give the treatment different reference levels. Make them "
            "agree, or name the treated level with {treated=}."
        ).error(label=treatments[1].formula.label)
    else:
        index = next(iter(stated), 1)
        notes += level_notes(exp.levels, keys, index, bool(stated), exp.codes)
    codings = [own.coding(index, bool(exp.stated or own.stated)) for own in treatments[1:]]
    return [exp.coding(index, bool(stated)), *codings], notes
