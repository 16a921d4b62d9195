"""The observational loss and the effect it implies, evaluated by scanning the rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cvcistats._core.criterion import Criterion
from cvcistats._core.linalg import pack, unit_totals
from cvcistats._core.measures import Measure
from cvcistats._core.moments import unit_moments
from cvcistats._core.rows import Array, ObservationalRows, Rows, RowsInMemory, Totals
from cvcistats._core.units import Buckets, Units
from cvcistats._observational.expansion import Expansion
from cvcistats._observational.fitted_weights import fitted_weight_terms
from cvcistats._observational.source import RowCounts, arm_sums
from cvcistats._observational.unit_moments import DenseMoments, SparseMoments, is_sparse


@dataclass(frozen=True)
class LocalExpansion:
    """The loss and the effect at one point, each with its gradient and Hessian."""

    params: Array  # (p,)
    loss: float
    gradient: Array  # (p,)
    hessian: Array  # (p, p)
    effect: float
    effect_slope: Array  # (p,)
    effect_hessian: Array  # (p, p)


def effect_expansion(
    measure: Measure, means: Array, slopes: Array, hessians: Array
) -> tuple[float, Array, Array]:
    """Return the effect, its gradient and its Hessian, from those of each arm's mean."""
    gradient = measure.gradient(means)
    hessian = (
        np.tensordot(gradient, hessians, axes=1) + (slopes.T * measure.curvature(means)) @ slopes
    )
    return float(measure.effect(means)), gradient @ slopes, hessian


@dataclass(frozen=True)
class BlockSums:
    """The work done on each block of rows. It is all that travels to a worker."""

    criterion: Criterion
    has_arms: bool

    def _arm_designs(self, rows: Rows) -> list[Array]:
        """Return the design had every row been a control, and had every row been treated."""
        if not self.has_arms:
            return [rows.design]
        untreated = rows.design - rows.treated[:, None] * rows.contrast
        return [untreated, untreated + rows.contrast]

    def loss_at(self, points: Array, rows: Rows) -> Totals:
        design, sums = rows.design, []
        for params in points:
            predictor = design @ params + rows.offset
            gradient, curvature = self.criterion.derivatives(rows.outcome, predictor)
            sums.append(
                (
                    rows.weights @ self.criterion.value(rows.outcome, predictor),
                    (rows.weights * gradient) @ design,
                    (design.T * (rows.weights * curvature)) @ design,
                )
            )
        return np.asarray(rows.weights.sum()), *map(np.array, zip(*sums, strict=True))

    def predictions_at(self, points: Array, rows: Rows) -> Totals:
        """Return the weight, and the total prediction (M, arms) with its gradient and Hessian."""
        link, designs, n_columns = self.criterion, self._arm_designs(rows), points.shape[1]
        if rows.subgroup is not None:
            rows = replace(rows, weights=rows.weights * (rows.subgroup >= 0))
        totals = np.zeros((len(points), len(designs)))
        slopes = np.zeros((*totals.shape, n_columns))
        hessians = np.zeros((*slopes.shape, n_columns))
        for arm, design in enumerate(designs):
            for index, params in enumerate(points):
                predictor = design @ params + rows.offset
                totals[index, arm] = rows.weights @ link.mean(predictor)
                slopes[index, arm] = (rows.weights * link.mean_slope(predictor)) @ design
                if not link.has_identity_link:
                    curvature = rows.weights * link.mean_curvature(predictor)
                    hessians[index, arm] = (design.T * curvature) @ design
        return np.asarray(rows.weights.sum()), totals, slopes, hessians

    def own_at(self, points: Array, with_predictions: bool, rows: Rows) -> Totals:
        with np.errstate(all="ignore"):  # the line search rejects a point that overflows
            predictions = self.predictions_at(points, rows) if with_predictions else ()
            return *self.loss_at(points, rows), *predictions

    def gradients(self, params: Array, rows: Rows) -> Array:
        gradient, _ = self.criterion.derivatives(rows.outcome, rows.design @ params + rows.offset)
        return np.asarray(rows.design * gradient[:, None])

    def loss_table(self, params: Array, rows: Rows, unit: Array, n_units: int) -> Array:
        predictor = rows.design @ params + rows.offset
        gradient, curvature = self.criterion.derivatives(rows.outcome, predictor)
        return unit_moments(rows, gradient, curvature, unit, n_units)

    def moments(self, params: Array, rows: Rows, unit: Array, n_units: int) -> DenseMoments:
        """Return the moments by unit of rows that are all in memory."""
        if not is_sparse(rows.design, n_units):
            return DenseMoments(self.loss_table(params, rows, unit, n_units), len(params))
        derivatives = self.criterion.derivatives(rows.outcome, rows.design @ params + rows.offset)
        return SparseMoments.of(rows, *derivatives, unit, n_units)

    def prediction_table(self, params: Array, rows: Rows, unit: Array, n_units: int) -> Array:
        """Return each unit's predictions, without rows in none of the experiment's subgroups."""
        link, designs = self.criterion, self._arm_designs(rows)
        cell, n_cells, weights = rows.cells(unit), n_units * rows.n_subgroups, rows.weights
        if rows.subgroup is not None:
            cell, weights = np.where(rows.subgroup < 0, 0, cell), weights * (rows.subgroup >= 0)
        table = np.empty((n_cells, len(designs), 2 + len(params)))
        table[..., 0] = np.bincount(cell, weights, n_cells)[:, None]
        for arm, design in enumerate(designs):
            predictor = design @ params + rows.offset
            slopes = weights * link.mean_slope(predictor)
            table[:, arm, 1] = np.bincount(cell, weights * link.mean(predictor), n_cells)
            table[:, arm, 2:] = unit_totals(design, slopes[None], cell, n_cells)[0]
        return table.reshape(n_units, rows.n_subgroups, *table.shape[1:])

    def overall_table(self, params: Array, rows: Rows, unit: Array, n_units: int) -> Array:
        """Return `prediction_table` for all subgroups together, (units, arms, 2 + p)."""
        if rows.subgroup is not None:
            rows = replace(rows, subgroup=np.minimum(rows.subgroup, 0), n_subgroups=1)
        return self.prediction_table(params, rows, unit, n_units)[:, 0]

    def subgroup_tables(
        self, params: Array, unit_of: Callable[[Array], Array], n_units: int, rows: Rows
    ) -> Totals:
        """Return the two arrays of `Expansion.subgroups`."""
        whole = self.prediction_table(params, rows, np.zeros_like(rows.key), 1)[0]
        # A unit needs no slopes, so its table is made from the predictor as the only column.
        column = params[:, None]
        rows = replace(rows, design=rows.design @ column, contrast=rows.contrast @ column)
        by_unit = self.prediction_table(np.ones(1), rows, unit_of(rows.key), n_units)
        return by_unit[..., :2], whole[..., 2:]

    def own_tables(
        self,
        params: Array,
        buckets: Buckets,
        typical: float,
        rows: Rows,
        *,
        with_loss: bool,
        with_predictions: bool,
    ) -> Totals:
        unit, nothing = buckets.of(rows.key), np.empty(0)
        return (
            self.loss_table(params, rows, unit, buckets.count) if with_loss else nothing,
            self.overall_table(params, rows, unit, buckets.count) if with_predictions else nothing,
            arm_sums(rows, typical),
            np.array([rows.n_dropped, rows.subgroup is not None]),
        )


@dataclass(frozen=True)
class Objective:
    data: ObservationalRows
    criterion: Criterion
    penalty: Array  # (p,)
    units: Units
    buckets: Buckets

    def at(self, points: Array) -> list[LocalExpansion]:
        """Evaluate at several points (M, p) in one scan."""
        data, terms = self.data, BlockSums(self.criterion, self.data.has_arms)
        over_own = isinstance(data.population, str)
        sums = data.own.scan(partial(terms.own_at, points, over_own))
        loss, predictions = sums[:4], sums[4:]
        with np.errstate(all="ignore"):
            if data.shared is not None:
                loss = tuple(map(np.add, loss, terms.loss_at(points, data.shared)))
            if isinstance(data.population, Rows):
                predictions = terms.predictions_at(points, data.population)
            elif data.population is None:
                designs = _constant_designs(data)
                slopes = np.broadcast_to(designs, (len(points), *designs.shape))
                flat = np.zeros((*slopes.shape, points.shape[1]))
                predictions = (np.ones(()), points @ designs.T, slopes, flat)
            means, slopes, hessians = (x / predictions[0] for x in predictions[1:])
            return [
                LocalExpansion(
                    params,
                    float(loss[1][i] / loss[0] + self.penalty @ params**2),
                    loss[2][i] / loss[0] + 2 * self.penalty * params,
                    loss[3][i] / loss[0] + 2 * np.diag(self.penalty),
                    *effect_expansion(data.measure, means[i], slopes[i], hessians[i]),
                )
                for i, params in enumerate(points)
            ]

    def about(self, params: Array, extra_hessian: Array) -> Expansion:
        return replace(self.expand(params)[0], extra_hessian=pack(extra_hessian))

    def held_at(self, expansion: Expansion, params: Array, counts: RowCounts) -> Expansion:
        """Return the expansion with this estimate, and with any subgroups' predictions there."""
        data, terms = self.data, BlockSums(self.criterion, self.data.has_arms)
        tables, found = partial(terms.subgroup_tables, params), None
        if counts.has_subgroups and isinstance(data.population, Rows):
            found = tables(self.units.of_row.take, self.units.count, data.population)
        elif counts.has_subgroups and data.population == "own":
            found = data.own.scan(partial(tables, self.buckets.of, self.buckets.count))
        return replace(expansion, held_at=params, subgroups=(found[0], found[1]) if found else None)

    def expand(self, params: Array) -> tuple[Expansion, RowCounts]:
        """Tabulate the expansion about `params` in one scan."""
        data, terms = self.data, BlockSums(self.criterion, self.data.has_arms)
        over_own = isinstance(data.population, str)
        units, buckets = self.units, self.buckets
        held = data.own.rows if isinstance(data.own, RowsInMemory) else None
        tables = partial(terms.own_tables, with_loss=held is None, with_predictions=over_own)
        table, predictions, sums, (n_dropped, has_subgroups) = data.own.scan(
            partial(tables, params, buckets, data.typical_outcome)
        )
        own, shared = DenseMoments(table, len(params)), None
        if held is not None:
            own = terms.moments(params, held, buckets.of(held.key), buckets.count)
        if data.shared is not None:
            shared = terms.moments(params, data.shared, units.of_row[data.shared.key], units.count)
        over = "obs"
        if isinstance(data.population, Rows):
            unit, over = units.of_row[data.population.key], "exp"
            predictions = terms.overall_table(params, data.population, unit, units.count)
        elif not over_own:
            designs, over = _constant_designs(data), "constant"
            predictions = np.column_stack([np.ones(len(designs)), designs @ params, designs])[None]
        counts = RowCounts(sums, int(n_dropped), own.count.copy(), bool(has_subgroups))
        if data.has_fitted_weights:
            shared = shared or own.zeros(units.count)
            added = fitted_weight_terms(data, partial(terms.gradients, params), units, buckets)
            for moments, term in zip((own, shared), added, strict=True):
                moments.gradient[:] += term
        expansion = Expansion(
            origin=params,
            own=own,
            shared=shared,
            predictions=predictions,
            prediction_units=over,
            measure=data.measure,
            penalty=self.penalty,
            held_at=params,
        )
        return expansion, counts


def _constant_designs(data: ObservationalRows) -> Array:
    """Return the arms' designs for a difference that is the same in every row."""
    return np.array([0 * data.contrast, data.contrast][0 if data.has_arms else 1 :])
