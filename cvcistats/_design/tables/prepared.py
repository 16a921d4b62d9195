"""A table with its formula, while the keywords that add terms and leave out rows are applied."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from cvcistats._design.formulas.formula import Formula, Scope
from cvcistats._design.formulas.parsing import parse
from cvcistats._design.tables.opening import Opened

# For each column: the constant that fills its gaps, and the name of its indicator.
Fills = Mapping[str, tuple[Any, str]]


@dataclass(frozen=True, kw_only=True)
class Prepared:
    name: str | None  # None for the experiment
    opened: Opened
    formula: Formula
    treatment: str = ""  # empty if a mean is estimated
    fills: Fills = field(default_factory=dict)
    censoring: Formula | None = None  # the covariates that its dropout may depend on

    @property
    def variables(self) -> list[str]:
        """The columns on the right side of its formulas."""
        return list({**self.formula.uses, **(self.censoring.uses if self.censoring else {})})

    def with_terms(self, terms: list[str], scope: Scope) -> "Prepared":
        if not terms:
            return self
        old, opened = self.formula, self.opened
        text, columns = " + ".join([old.text, *terms]), opened.table.columns
        formula = parse(text, old.label, old.engine_name, scope, opened.source, columns)
        return replace(self, formula=formula)
