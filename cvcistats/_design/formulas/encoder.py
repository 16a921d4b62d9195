"""A formula's right side, learned once and then applied to any rows."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cvcistats._core.errors import CVCIError, Message
from cvcistats._core.rows import Array
from cvcistats._design.formulas.columns import Coding, column_of
from cvcistats._design.formulas.engines import Columns, Learned, Levels
from cvcistats._design.formulas.formula import ANY_SUFFIX, Formula, Use
from cvcistats._design.formulas.operations import ColumnType
from cvcistats._design.formulas.sizes import check_columns, check_size
from cvcistats._design.formulas.treatment import ArmCoding

_CHUNK_ROWS = 20_000
_SAMPLED_ROWS = 500
_PROBED_ROWS = 4


@dataclass(frozen=True)
class Conformed:
    """Complete rows as the engine should see them. A frame would cost more than a small fit."""

    arrays: Mapping[str, Any]
    n_rows: int

    def __getitem__(self, rows: slice) -> "Conformed":
        arrays = {name: array[rows] for name, array in self.arrays.items()}
        return Conformed(arrays, len(range(self.n_rows)[rows]))

    def thinned(self) -> "Conformed":
        return self[:: max(1, self.n_rows // _SAMPLED_ROWS)]

    def __add__(self, below: "Conformed") -> "Conformed":
        arrays = {name: _stacked(top, below.arrays[name]) for name, top in self.arrays.items()}
        return Conformed(arrays, self.n_rows + below.n_rows)


def _stacked(top: Any, bottom: Any) -> Any:
    if isinstance(top, np.ndarray):
        return np.concatenate([top, bottom])
    are_factors = isinstance(top, pd.Categorical) and isinstance(bottom, pd.Categorical)
    if are_factors and top.categories.equals(bottom.categories):
        return pd.Categorical.from_codes(np.append(top.codes, bottom.codes), dtype=top.dtype)
    return pd.concat([pd.Series(top), pd.Series(bottom)]).array


@dataclass(frozen=True)
class Schema:
    """The coding of each column that a formula's right side reads."""

    covariates: Mapping[str, Coding]
    arms: ArmCoding | None

    @property
    def columns(self) -> list[str]:
        return [*([self.arms.column] if self.arms else []), *self.covariates]

    @property
    def types(self) -> dict[str, ColumnType]:
        types = {name: coding.type for name, coding in self.covariates.items()}
        return types | ({self.arms.column: self.arms.type} if self.arms else {})

    def conform(self, frame: pd.DataFrame, source: str) -> Conformed:
        columns = {
            name: coding.apply(frame[name], column_of(name, source))
            for name, coding in self.covariates.items()
        }
        if self.arms is not None:
            treated = self.arms.indicator(frame[self.arms.column], source)
            columns[self.arms.column] = self.arms.values_for(treated)
        return Conformed(columns, len(frame))


@dataclass(frozen=True)
class Encoder:
    formula: Formula  # with the types of its columns
    schema: Schema
    template: Conformed  # the rows that it learns from
    source: str
    pinned_levels: Levels = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        # patsy's design does not pickle, so a Dask worker learns it again from the template.
        return {name: value for name, value in vars(self).items() if name != "_learned"}

    @property
    def factor_levels(self) -> dict[str, tuple[Any, ...]]:
        return dict(self._learned.levels)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(ANY_SUFFIX.sub("", name) for name in self._learned.names)

    @property
    def has_intercept(self) -> bool:
        return not self._learned.terms[0]

    @cached_property
    def involves_treatment(self) -> Array:
        """Whether the term of each column reads the treatment."""
        treatment = self.schema.arms and self.schema.arms.column
        return np.array([treatment in self.formula.columns_of(term) for term in self.terms])

    @cached_property
    def is_interaction(self) -> Array:
        """Whether the term of each column reads the treatment and another variable."""
        has_several = [len(self.formula.columns_of(term)) > 1 for term in self.terms]
        return np.asarray(self.involves_treatment & has_several)

    @property
    def has_interactions(self) -> bool:
        """Whether the contrast can differ between rows."""
        return bool(self.is_interaction.any())

    @cached_property
    def whole_column_terms(self) -> list[str]:
        """The columns, such as I(x - x.min()), whose value in a row depends on the other rows."""
        if not self.formula.has_expressions:
            return []
        sample = self.template.thinned()
        places = np.linspace(0, sample.n_rows - 1, _PROBED_ROWS).astype(int).tolist()
        # Each row is doubled, since some functions treat a single one as a scalar.
        return self._changed_by_other_rows(
            [sample, *(sample[i : i + 1] + sample[i : i + 1] for i in places)]
        )

    def _changed_by_other_rows(self, parts: list[Conformed]) -> list[str]:
        """Return the columns that differ between building these rows together and apart."""
        try:
            together = self._build(sum(parts[1:], parts[0]))
            apart = np.vstack([self._build(part) for part in parts])
        except CVCIError:
            return [self.formula.written_right_side]
        rounding = 1e-9 * np.abs(np.nan_to_num(together)).max(axis=0)
        with np.errstate(invalid="ignore"):
            differs = (np.abs(together - apart) > rounding) | (
                np.isnan(together) != np.isnan(apart)
            )
        return [self.names[index] for index in np.flatnonzero(differs.any(axis=0))]

    def require_row_by_row(self, purpose: str, others: Conformed | None = None) -> None:
        """Refuse a term whose value in a row depends on the other rows.

        `others` can reveal what the template hides, such as a year that is constant in it.
        """
        terms = self.whole_column_terms
        if not terms and others is not None and self.formula.has_expressions:
            terms = self._changed_by_other_rows([self.template.thinned(), others.thinned()])
        if terms:
            raise Message(
                "{label} has the term {term!r}, whose value in a row depends on the other rows, so "
                "it cannot be evaluated {purpose}.",
                "Use center() or standardize(), or compute the column beforehand.",
            ).error(label=self.formula.label, term=terms[0], purpose=purpose)

    def matrix_of_new(self, conformed: Conformed, source: str, purpose: str) -> Array:
        """Return the design of rows that it did not learn from."""
        self.require_row_by_row(purpose)
        design = self.matrix(conformed, source)
        self.require_row_by_row(purpose, conformed)
        return design

    def matrix(self, conformed: Conformed, source: str) -> Array:
        """Return the design (n, p) of conformed rows."""
        n_rows, n_columns = conformed.n_rows, len(self.names)
        if n_rows <= _CHUNK_ROWS or self.formula.has_expressions:
            design = self._build(conformed, source)
        else:  # engines fill a row-major matrix by columns, which is fast only within the cache
            design = np.empty((n_rows, n_columns))
            for start in range(0, n_rows, _CHUNK_ROWS):
                span = slice(start, start + _CHUNK_ROWS)
                design[span] = self._build(conformed[span], source)
        if not np.isfinite(design.sum()):
            bad = (~np.isfinite(design)).sum(axis=0)
            raise not_finite(f"The term {self.names[int(bad.argmax())]!r}", source, int(bad.max()))
        return design

    def contrast(self, conformed: Conformed, design: Array, treated: Array) -> Array:
        """Return the design if treated minus that if control: (n, p), or (1, p) if constant."""
        if not self.has_interactions:
            return self._constant_contrast
        self.require_row_by_row("with the treatment switched")
        difference = design - self.matrix(self._assigned(conformed, ~treated), self.source)
        difference[~treated] *= -1
        return difference

    @cached_property
    def _constant_contrast(self) -> Array:
        if self.schema.arms is None:
            return np.eye(1, len(self.names))
        rows = self.template
        if not self.whole_column_terms:
            rows = rows[:1]
        elif self.involves_treatment[np.isin(self.names, self.whole_column_terms)].any():
            self.require_row_by_row("with the treatment switched")
        treated = np.repeat([True, False], rows.n_rows)
        both = self._build(self._assigned(rows + rows, treated))
        return np.asarray(both[:1] - both[rows.n_rows :][:1])

    def _assigned(self, conformed: Conformed, treated: Array) -> Conformed:
        arms = self.schema.arms
        assert arms is not None
        return Conformed({**conformed.arrays, arms.column: arms.values_for(treated)}, len(treated))

    @cached_property
    def terms(self) -> list[tuple[str, ...]]:
        """The term of each column."""
        return [
            tuple(ANY_SUFFIX.sub("", factor) for factor in term) for term in self._learned.terms
        ]

    @property
    def shareable_names(self) -> list[str]:
        """The columns' names without their levels, since a rare level may be one person's."""
        written = (":".join(map(self.formula.written, term)) for term in self.terms)
        return [
            f"a level of {term}" if name.count("[") > term.count("[") else name
            for name, term in zip(self.names, written, strict=True)
        ]

    @cached_property
    def _learned(self) -> Learned:
        formula = self.formula
        if not formula.uses:
            if formula.terms != ((),):
                raise Message("{label} {text!r} reads no column of {source}.").error(
                    label=formula.label, text=formula.text, source=self.source
                )
            return Learned(("Intercept",), ((),), lambda _: np.ones((1, 1)), {})
        rows = self.template
        check_size(formula, rows.arrays, rows.n_rows, self.source)
        if (plain := self._plain_numbers()) is not None:
            return plain
        with explained(formula, self.source):
            learned = formula.learn(formula.right_side, self._columns(rows), self.pinned_levels)
        check_columns(formula, len(learned.names), rows.n_rows, self.source)
        return learned

    def _plain_numbers(self) -> Learned | None:
        """Return the design of an intercept and numeric columns, which needs no slow engine."""
        intercept, *terms = self.formula.terms
        names = [self.formula.written(term[0]) for term in terms if len(term) == 1]
        if intercept or len(names) < len(terms) or not all(map(self._is_plain, names, terms)):
            return None

        def build(columns: Columns) -> Array:
            ones = np.ones(len(columns[names[0]]))
            return np.stack([ones, *(columns[name] for name in names)], axis=1, dtype=float)

        return Learned(("Intercept", *names), self.formula.terms, build, {})

    def _is_plain(self, name: str, term: tuple[str, ...]) -> bool:
        """Whether the term is a numeric column, which the engine would name as the table does."""
        values = self.template.arrays.get(name)
        is_numeric = isinstance(values, np.ndarray) and values.dtype.kind in "if"
        is_named = term[0] == name or self.formula.engine_name == "formulaic"
        is_simple = name.isidentifier() and name.isascii()
        return is_numeric and is_named and is_simple and self.formula.uses[name] == {Use.BARE}

    def _columns(self, conformed: Conformed) -> Columns:
        # patsy is several times faster on arrays, but an expression may need a Series.
        return {
            name: array if self.formula.uses[name] == {Use.BARE} else pd.Series(array, copy=False)
            for name, array in conformed.arrays.items()
        }

    def _build(self, conformed: Conformed, source: str = "") -> Array:
        build = self._learned.build
        if not conformed.arrays or not conformed.n_rows:
            return np.ones((conformed.n_rows, len(self.names)))
        with explained(self.formula, source or self.source):
            return build(self._columns(conformed))


@contextmanager
def explained(formula: Formula, source: str) -> Iterator[None]:
    """Turn whatever a formula's code raises into an error that says where."""
    try:
        with np.errstate(all="ignore"):  # what is not finite is reported by name
            yield
    except Exception as error:
        raise Message("{label} cannot be evaluated on {source}: {reason}").error(
            label=formula.label, source=source, reason=ANY_SUFFIX.sub("", str(error)).strip()
        ) from error


def not_finite(what: str, source: str, n_rows: int) -> CVCIError:
    return Message(
        "{what} is infinite or undefined in {n:,} {rows} of {source}.",
        "Look for inf, a division by 0, or the log of 0 (np.log1p allows it); set such values to "
        "NaN to have their rows dropped.",
    ).error(what=what, n=n_rows, rows="row" if n_rows == 1 else "rows", source=source)
