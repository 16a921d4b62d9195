"""The arrays that the design step hands to the estimator."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, Protocol

import numpy as np
from numpy.typing import NDArray

from cvcistats._core.measures import Measure

Array = NDArray[Any]
Totals = tuple[Array, ...]


@dataclass(frozen=True)
class Rows:
    """Rows of one source on one design."""

    outcome: Array  # (n,)
    design: Array  # (n, p), centred if its first column is the intercept
    contrast: Array  # (n, p), or (1, p) if constant: design if treated minus design if control
    treated: Array  # (n,) bool; all true when a mean is estimated
    weights: Array  # (n,) sampling weights
    offset: Array  # (n,)
    key: Array  # (n,) integers; rows with one key are resampled together
    n_dropped: int = 0  # incomplete rows that were left out
    observed: Array | None = None  # (n,) bool, if some outcomes are missing and were filled in
    subgroup: Array | None = None  # (n,) codes from 0, under `by`
    n_subgroups: int = 1
    # (n, q), under `reweight`: the balanced terms minus their targets, in a block for each arm
    imbalance: Array | None = None

    def __len__(self) -> int:
        return len(self.outcome)

    @cached_property
    def sign(self) -> Array:
        """+1 for a treated row and -1 for a control."""
        return np.asarray(2.0 * self.treated - 1)

    @property
    def is_observed(self) -> Array:
        return np.broadcast_to(True, len(self)) if self.observed is None else self.observed

    @property
    def subgroups(self) -> Array:
        return np.broadcast_to(0, len(self)) if self.subgroup is None else self.subgroup

    def cells(self, unit: Array) -> Array:
        """Return each row's place among the pairs of a unit and a subgroup."""
        return unit if self.subgroup is None else unit * self.n_subgroups + self.subgroup

    def for_fitting(self) -> "Rows":
        """Return these rows, with no weight on those whose outcome is missing."""
        return (
            self if self.observed is None else replace(self, weights=self.weights * self.observed)
        )

    def head(self, n_rows: int) -> "Rows":
        arrays = self.outcome, self.design, self.contrast, self.treated, self.weights, self.offset
        outcome, design, contrast, treated, weights, offset = (x[:n_rows] for x in arrays)
        return Rows(outcome, design, contrast, treated, weights, offset, self.key[:n_rows])

    def other_arm(self) -> Array:
        """Return the design had each row been in the other arm."""
        flipped: Array = self.design - self.sign[:, None] * self.contrast
        return flipped


class RowSource(Protocol):
    """Rows that may be too many to hold at once."""

    @property
    def n_keys(self) -> int | None:
        """The number of keys if they run 0, 1, 2, ..., else None."""

    def scan(self, summarise: Callable[[Rows], Totals]) -> Totals:
        """Apply a function to each block of rows and add up what it returns."""


@dataclass(frozen=True)
class RowsInMemory:
    """A source with a single block."""

    rows: Rows

    @property
    def n_keys(self) -> int:
        return int(self.rows.key.max()) + 1

    def scan(self, summarise: Callable[[Rows], Totals]) -> Totals:
        return summarise(self.rows)


@dataclass(frozen=True, kw_only=True)
class ObservationalRows:
    """Everything that enters the observational loss and the effect it implies.

    Rows that come from the experiment have their position there as key.
    """

    source: str  # as messages name it
    own: RowSource
    shared: Rows | None
    # The rows over which the effect is averaged; None if it is the same for every row.
    population: Rows | Literal["own"] | None
    contrast: Array  # (p,), used when population is None
    measure: Measure
    names: tuple[str, ...]  # (p,)
    involves_treatment: Array  # (p,) bool
    centre: Array  # (p,) subtracted from the design
    has_intercept: bool
    has_arms: bool
    typical_outcome: float
    calibration_target: Rows | None = None  # under `reweight`: the experiment, with `imbalance`
    # If a model gave the shared rows their weights: what refitting it adds to each experimental
    # and each own unit's total of those rows' weighted scores (n, m).
    refitting: Callable[[Array], tuple[Array, Array | float]] | None = None

    @property
    def has_fitted_weights(self) -> bool:
        return self.calibration_target is not None or self.refitting is not None

    @property
    def n_parameters(self) -> int:
        """The number of coefficients, or else of the arms' means in all subgroups."""
        if self.measure.is_joint and isinstance(self.own, RowsInMemory):
            return 2 * self.own.rows.n_subgroups
        return len(self.names)


def arm_name(treated: bool) -> str:
    return "treated" if treated else "control"


def is_binary(outcome: Array) -> bool:
    return outcome[0] in (0, 1) and bool(((outcome == 0) | (outcome == 1)).all())
