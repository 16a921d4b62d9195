"""One GLM fitted under many weightings of the same rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvcistats._core.criterion import Criterion
from cvcistats._core.linalg import Sparse, pack, packed_size, product, row_products, solve, unpack
from cvcistats._core.rows import Array, Rows
from cvcistats._experimental.samples import Samples

_MOST_PRODUCT_CELLS = 2**23
_MOST_STEPS = 15
_MOST_STEPS_SHRUNK = 60
# Steps are measured by the root mean square change in the fitted rows' linear predictor.
_SETTLED = 1e-3  # leaves an error near its square
_LONGEST_STEP = 2.0


@dataclass(frozen=True)
class GLMFits:
    params: Array  # (F, p), NaN where no fit was found
    separated: Array  # (F,) bool
    aliased: Array  # (F,) bool


@dataclass(frozen=True)
class BatchedGLM:
    rows: Rows
    criterion: Criterion
    # What the outcomes of a separated fit are shrunk towards, (n,), inside the family's range.
    shrinkage_target: Array

    @cached_property
    def full(self) -> GLMFits:
        """The fit to all rows, from which the others start."""
        return self._fit(np.ones((1, len(self.rows))), self._null_params, 2 * _MOST_STEPS)

    @property
    def has_room_for_products(self) -> bool:
        return len(self.rows) * packed_size(self.rows.design.shape[1]) <= _MOST_PRODUCT_CELLS

    def fit(self, counts: Array) -> GLMFits:
        """Fit to rows repeated `counts` (F, n) times."""
        return self._fit(counts, self.full.params[0], _MOST_STEPS)

    def predictor(self, params: Array) -> Array:
        predictor: Array = params @ self.rows.design.T
        return predictor + self.rows.offset if self.rows.offset.any() else predictor

    def shrunk_outcomes(self, n_rows: Array) -> Array:
        """Return outcomes (F, n) with a pseudo-observation per coefficient, so a fit exists."""
        n_columns = self.rows.design.shape[1]
        share = (n_columns / (n_rows + n_columns))[:, None]
        return np.asarray((1 - share) * self.rows.outcome + share * self.shrinkage_target)

    def _fit(self, counts: Array, start: Array, most_steps: int) -> GLMFits:
        samples = Samples.of(counts * self.rows.weights)
        params, separated, aliased = self._newton(
            self.rows.outcome[None], samples, start, most_steps
        )
        if separated.any():
            outcomes = self.shrunk_outcomes(counts[separated].sum(axis=1))
            refit, failed, _ = self._newton(
                outcomes, samples.only(separated), self._null_params, _MOST_STEPS_SHRUNK
            )
            params[separated] = np.where(failed[:, None], np.nan, refit)
        return GLMFits(params, separated, aliased)

    def _newton(
        self, outcomes: Array, samples: Samples, start: Array, most_steps: int
    ) -> tuple[Array, Array, Array]:
        """Return the coefficients, which fits did not settle, and which lost a column."""
        params = np.tile(start, (len(samples), 1))
        active, current = np.arange(len(samples)), start[None]
        unsettled = np.ones(len(samples), dtype=bool)
        for iteration in range(most_steps):
            with np.errstate(all="ignore"):  # a diverging fit is caught by its steps
                gradient, curvature = self._derivatives(outcomes, samples, current)
                grams = self._grams(curvature)
                hessians = unpack(grams, len(start))
                # Solving for the coefficients, not the step, sets an aliased one to zero.
                right = np.einsum("fij,fj->fi", hessians, current) - gradient
                solution = solve(grams, right[:, None])
                if iteration == 0:
                    lost = solution.aliased.sum(axis=1)
                    metric = hessians / curvature.sum(axis=1)[:, None, None]
                step = solution.values[:, 0] - current
                length = np.sqrt(np.abs(np.einsum("fij,fi,fj->f", metric, step, step)))
                if not self.criterion.has_identity_link:
                    step /= np.maximum(1, length / _LONGEST_STEP)[:, None]
            params[active] = current = current + step
            # A column that drops out on the way has lost its curvature to separation.
            settled = (length < self._tolerance) & (solution.aliased.sum(axis=1) == lost[active])
            unsettled[active[settled]] = False
            if settled.all():
                break
            if settled.any():
                active, current, metric = active[~settled], current[~settled], metric[~settled]
                samples = samples.only(~settled)
                outcomes = outcomes if len(outcomes) == 1 else outcomes[~settled]
        return params, unsettled, lost > 0

    def _derivatives(
        self, outcomes: Array, samples: Samples, params: Array
    ) -> tuple[Array, Sparse]:
        """Return each sample's gradient (F, p), and its rows' weighted curvatures (F, n)."""
        predictor = self.predictor(params)
        if len(outcomes) == len(params) == 1:  # the same for every sample
            gradient, curvature = map(samples.pick, self.criterion.derivatives(outcomes, predictor))
        else:
            gradient, curvature = self.criterion.derivatives(
                *map(samples.pick, (outcomes, predictor))
            )
        return product(samples.weighted(gradient), self.rows.design), samples.weighted(curvature)

    def _grams(self, weights: Sparse) -> Array:
        if weights.shape[0] > 1 and self.has_room_for_products:
            return product(weights, self._products)
        design = self.rows.design
        return np.array([pack((design.T * weight) @ design) for weight in weights.toarray()])

    @cached_property
    def _tolerance(self) -> float:
        scale = self.rows.outcome.std() if self.criterion.has_identity_link else 1.0
        return _SETTLED * float(scale)

    @cached_property
    def _products(self) -> Array:
        return row_products(self.rows.design)

    @cached_property
    def _null_params(self) -> Array:
        rows, params = self.rows, np.zeros(self.rows.design.shape[1])
        if (rows.design[:, 0] == 1).all():
            params[0] = self.criterion.start(float(rows.outcome.mean())) - rows.offset.mean()
        return params
