"""What every kind of observational source hands to the fit."""

from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from cvcistats._core.errors import Message
from cvcistats._core.rows import Array, Rows
from cvcistats._core.units import Draws, Influence, UnitSets
from cvcistats._observational.linear_path import LinearPath
from cvcistats._observational.profile import LossProfile

_MOST_LEVERAGE = 0.9


@dataclass(frozen=True)
class Effects:
    """The overall effect, and then each subgroup's if there are any."""

    values: Array  # NaN for a subgroup over which nothing is averaged
    influence: Influence  # the change from leaving each unit out
    df: float  # of the source's own part of the overall effect's variance


class SourceEstimator(Protocol):
    """A source reduced to what its estimate needs, so that any draw is quickly solved."""

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of its units and of its parameters, which size the blocks of work."""

    def path(self, draws: Draws, held_out: UnitSets | None = None) -> LinearPath:
        """Return each draw's path (B,), or those (B, R, K) without each set's shared rows."""

    def effects(self, original: Draws) -> Effects:
        """Return the effects in the data as given, with each unit's influence on them."""


@dataclass(frozen=True)
class RowCounts:
    """What a scan saw of a source's own rows."""

    arm_sums: Array  # (2, 3)
    n_dropped: int
    by_unit: Array  # (units,) zero for an empty one
    has_subgroups: bool = False

    @property
    def occupied(self) -> Array:
        return np.flatnonzero(self.by_unit)

    @property
    def n_rows(self) -> int:
        return int(self.arm_sums[:, 0].sum())

    def check_units(self, source: str) -> None:
        if len(self.occupied) < 2:
            raise Message(
                "{source} has fewer than two complete rows or clusters, so its estimate cannot be "
                "resampled. Check its missing values and its {groups} column."
            ).error(source=source)


Estimator = TypeVar("Estimator", bound=SourceEstimator, covariant=True)


@dataclass(frozen=True)
class SourceFit(Generic[Estimator]):
    """A source's own estimate, whose path towards any other effect is a straight line."""

    estimator: Estimator
    path: LinearPath  # (1,) of the data as given
    row_counts: RowCounts
    aliased: Array  # (p,) bool

    def profile(self, estimates: Array, ate_exp: float) -> LossProfile | None:
        """Return the departure from a line, over the range of these experimental estimates."""
        return None

    def params_at(self, lam: float, aim: float) -> Array:
        """Return the minimum of (1 - lam) (effect - aim)^2 + lam loss."""
        return np.asarray(self.path.params_at(lam, aim)[0])

    def hold(self, effect: float) -> tuple[Array, Estimator]:
        """Return the best coefficients with this effect, and the estimator that resamples them."""
        return self.params_at(0.0, effect), self.estimator


def arm_sums(rows: Rows, typical_outcome: float) -> Array:
    """Return the count, and the outcome's sum and sum of squares, for each arm (2, 3)."""
    outcome = rows.outcome - typical_outcome
    treated = outcome.compress(rows.treated)
    everyone, among_treated = (np.array([len(y), y.sum(), y @ y]) for y in (outcome, treated))
    return np.array([everyone - among_treated, among_treated])


def left_out_effects(
    values: Array, influence: Influence, squares: Array, hidden: Array, weights: Array
) -> Effects:
    """Return the effects with each own unit's influence as if it had been left out of the fit.

    `squares` (units, m) are the units' parts of each effect's variance by design, and `hidden` is
    how much of that a unit hides by being in the fit. For a row their ratio is the usual leverage.
    The degrees of freedom are few if a few units dominate.
    """
    leverage = np.divide(hidden, squares, out=np.zeros_like(squares), where=squares > 0)
    shares = weights * squares[:, 0]
    df = 1 / ((shares / shares.sum()) ** 2).sum() - 1 if shares.any() else 1
    left_out = influence.obs / (1 - leverage.clip(0, _MOST_LEVERAGE))
    return Effects(values, Influence(influence.exp, left_out), max(float(df), 1.0))
