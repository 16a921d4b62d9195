"""The experiment's outcome models. Each turns row weights into a scorer."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from cvcistats._core.criterion import Criterion, Deviance
from cvcistats._core.errors import Note
from cvcistats._core.linalg import unit_totals
from cvcistats._core.moments import Moments, unit_moments
from cvcistats._core.rows import Array, Rows
from cvcistats._core.units import Units
from cvcistats._experimental.cells import Cells, CellScorer
from cvcistats._experimental.glm import BatchedGLM
from cvcistats._experimental.scorers import (
    GLMScorer,
    LinearScorer,
    MeanScorer,
    Scorer,
    predictions,
    score_totals,
    totals_by_arm,
)
from cvcistats._experimental.weighting import RowFactors

_MOST_REFITTED_ROWS = 5_000
_EVENTS_PER_COLUMN = 10
_USUAL_FOLDS = 5  # more folds need more events, in proportion


class OutcomeModel(Protocol):
    def scorer(self, factors: RowFactors) -> Scorer: ...

    def predict(self, params: Array) -> tuple[Array, Array]:
        """Return each row's predicted mean in its own arm and in the other."""

    def expanded(self) -> "OutcomeModel":
        """Return the same model, with one Newton step in place of any refit."""


class ExpandedModel:
    """A model that is one Newton step from `params`, which for least squares is the exact fit."""

    def __init__(
        self, rows: Rows, units: Units, criterion: Criterion, params: Array, outcome: Array
    ) -> None:
        self._rows, self._units, self._criterion = rows, units, criterion
        self.origin = params
        self._own = rows.design @ params + rows.offset
        self._other = self._own - rows.sign * (rows.contrast @ params)
        gradient, curvature = criterion.derivatives(outcome, self._own)
        self._mean_squares = np.einsum(
            "i,ij,ij->j", rows.weights * curvature / rows.weights.sum(), rows.design, rows.design
        )
        self._cells = None if rows.subgroup is None else Cells.of(rows, units)
        if self._cells is not None:
            rows, self._in_cells = self._cells.rows, self._cells.moments(gradient, curvature, units)
        table = unit_moments(rows, gradient, curvature, units.of_row, units.count)
        self._moments = Moments(table, rows.design.shape[1])

    def scorer(self, factors: RowFactors) -> Scorer:
        if self._cells is None:
            scores = self._scores(self._rows, factors)
            return LinearScorer(self._moments, scores, self._mean_squares, self.origin)
        scores = self._scores(self._cells.rows, factors)
        table = np.concatenate([self._in_cells.repeat(len(scores), axis=0), scores], axis=-1)
        return CellScorer(self._cells, self._moments, table, self._mean_squares, self.origin)

    def _scores(self, rows: Rows, factors: RowFactors) -> Array:
        """Return each unit's weight, its total score in each arm, and their slopes."""
        units, link = self._units, self._criterion
        in_own = (factors.prediction - factors.residual) * link.mean_slope(self._own)
        in_other = np.broadcast_to(factors.prediction * link.mean_slope(self._other), in_own.shape)
        # Each row counts in its own arm, and in the other with the design - sign * contrast.
        own_arm = 2 * rows.cells(units.of_row) + rows.treated
        n_cells = 2 * units.count * rows.n_subgroups
        slopes = unit_totals(rows.design, in_own, own_arm, n_cells)
        slopes += unit_totals(rows.design, in_other, own_arm ^ 1, n_cells)
        if len(rows.contrast) > 1:
            slopes -= unit_totals(rows.contrast, in_other * rows.sign, own_arm ^ 1, n_cells)
        else:
            switched = totals_by_arm(in_other, rows, units)[..., ::-1] * [-1, 1]
            slopes += switched.reshape(-1, n_cells, 1) * rows.contrast
        totals = score_totals(rows, link.mean(self._own), link.mean(self._other), factors, units)
        return np.concatenate([totals, slopes.reshape(*totals.shape[:3], -1)], axis=-1)

    def predict(self, params: Array) -> tuple[Array, Array]:
        return predictions(self._rows, self._criterion, params)

    def expanded(self) -> "ExpandedModel":
        return self


@dataclass(frozen=True)
class RefittedGLM:
    glm: BatchedGLM
    units: Units

    def scorer(self, factors: RowFactors) -> Scorer:
        return GLMScorer(self.glm, self.units, factors)

    def predict(self, params: Array) -> tuple[Array, Array]:
        return predictions(self.glm.rows, self.glm.criterion, params)

    def has_many_events(self, in_each_arm: float, n_folds: int | None) -> bool:
        """Return whether each coefficient and arm has enough events, and enough non-events.

        `n_folds` is given if the model is fitted on single folds, which need their share of them.
        """
        rows, criterion = self.glm.rows, self.glm.criterion
        if n_folds and not (isinstance(criterion, Deviance) and criterion.has_events):
            return False
        arm, outcome = rows.treated[rows.is_observed], rows.outcome[rows.is_observed]
        counts = np.array([np.bincount(arm, outcome != x, 2) for x in (0, 1)])
        counts = counts / max(1, (n_folds or 0) / _USUAL_FOLDS)
        return bool(
            counts.sum(axis=1).min() >= _EVENTS_PER_COLUMN * rows.design.shape[1]
            and counts.min() >= in_each_arm
            and not self.glm.full.separated[0]
        )

    def expanded(self) -> ExpandedModel:
        glm = self.glm
        outcome = glm.rows.outcome
        if glm.full.separated[0]:
            outcome = glm.shrunk_outcomes(np.array([len(glm.rows)]))[0]
        return ExpandedModel(glm.rows, self.units, glm.criterion, glm.full.params[0], outcome)


@dataclass(frozen=True)
class FixedPredictions:
    """Cross-fitted predictions that are not fitted again."""

    rows: Rows
    units: Units
    predictions: Array  # (2, n): in the row's own arm and in the other

    def scorer(self, factors: RowFactors) -> Scorer:
        own, other = self.predictions
        totals = score_totals(self.rows, own, other, factors, self.units)
        return MeanScorer(totals[..., [[0, 1], [0, 2]]], block_width=2 * self.rows.n_subgroups)

    def predict(self, params: Array) -> tuple[Array, Array]:
        return self.predictions[0], self.predictions[1]

    def expanded(self) -> "FixedPredictions":
        return self


Regression = ExpandedModel | RefittedGLM


def regression(rows: Rows, units: Units, criterion: Criterion) -> tuple[Regression, list[Note]]:
    """Return the outcome model that `formula_exp` and the family describe, and its notes."""
    rows = rows.for_fitting()
    if criterion.is_quadratic:
        start = np.zeros(rows.design.shape[1])
        if (rows.design[:, 0] == 1).all():
            start[0] = (rows.outcome - rows.offset).mean()
        return ExpandedModel(rows, units, criterion, start, rows.outcome), []

    # Half a pseudo-event keeps the mean of an arm without events inside the family's range.
    arm = rows.treated.astype(np.intp)
    arm_means = (np.bincount(arm, rows.outcome) + 0.5) / (np.bincount(arm) + 1)
    glm = BatchedGLM(rows, criterion, shrinkage_target=arm_means[arm])
    if len(rows) <= _MOST_REFITTED_ROWS and glm.has_room_for_products:
        return RefittedGLM(glm, units), []
    text = "The experiment is large, so each fold's GLM is one Newton step from the full fit."
    if glm.full.separated[0]:
        text += " That fit was separated, and its outcomes were shrunk towards their arm's mean."
    return RefittedGLM(glm, units).expanded(), [Note(text)]
