"""The experiment's own estimate, for the data as given and for any draw from them."""

from dataclasses import replace

import numpy as np

from cvcistats._core.folds import Folds
from cvcistats._core.rows import Array, Rows
from cvcistats._core.units import Draws, Units, ratio
from cvcistats._experimental.methods import FoldMeans, Method
from cvcistats._experimental.outcome import OutcomeModel, RefittedGLM
from cvcistats._experimental.scorers import MeanScorer, Scorer, totals_by_arm
from cvcistats._experimental.transport import TargetPredictions, TransportedScorer
from cvcistats._experimental.weighting import RowFactors, Weighting


class ExperimentalEstimator:
    """One method on one experiment, ready for any draws and folds."""

    def __init__(
        self,
        method: Method,
        units: Units,
        model: OutcomeModel | None,
        weighting: Weighting,
        original: Draws,
        target: TargetPredictions | None = None,
    ) -> None:
        self.method, self.units, self.model, self.weighting = method, units, model, weighting
        self.target = target
        factors = weighting.factors(original)
        self.leverage = totals_by_arm(factors.residual, self.rows, units)[0]  # (units, G, 2)
        self._original = self._prepare(self._for_method(factors))
        self.block_width = self._original[0].block_width

    @property
    def rows(self) -> Rows:
        return self.weighting.rows

    @property
    def iterates(self) -> bool:
        """Whether each fold's fit takes many short steps, for which threads wait on each other."""
        return isinstance(self.model, RefittedGLM)

    @property
    def original_scorer(self) -> Scorer:
        return self._original[0]

    @property
    def population(self) -> Array:
        """Each unit's weight in each subgroup, (units, G)."""
        return np.asarray(self._original[1][0].sum(axis=-1))

    def with_model(self, model: OutcomeModel, original: Draws) -> "ExperimentalEstimator":
        return ExperimentalEstimator(
            self.method, self.units, model, self.weighting, original, self.target
        )

    def for_replicates(self, original: Draws, n_folds: int) -> "ExperimentalEstimator":
        """Return the bootstrap's estimator. With many events, its GLMs need only one step."""
        model = self.model
        if isinstance(model, RefittedGLM) and model.has_many_events(
            self.method.one_step_events, n_folds if self.method.fits_model_on_fold else None
        ):
            return self.with_model(model.expanded(), original)
        return self

    def on_folds(self, folds: Folds) -> FoldMeans:
        scorer, arm_weights = self._for_draws(folds.draws)
        return self.method.on_folds(scorer, folds, folds.sets.total(arm_weights)).filled()

    def on_whole(self, draws: Draws) -> tuple[Array, Array]:
        """Return each draw's total weight (B,), and its arm means without cross-fitting."""
        scorer, arm_weights = self._for_draws(draws)
        summaries, weights = scorer.summarise(draws.exp), draws.total(arm_weights)
        means = np.where(weights > 0, scorer.score(summaries, summaries).means[:, 0, 0], np.nan)
        sizes = weights.sum(axis=-1, keepdims=True)
        total = sizes.sum(axis=1)
        return total[:, 0], ratio(np.where(sizes > 0, sizes * means, 0).sum(axis=1), total)

    def factors(self, draws: Draws) -> RowFactors:
        return self._for_method(self.weighting.factors(draws))

    def expanded_scorer(self, original: Draws) -> Scorer:
        """Return the scorer of the data as given, with one Newton step in place of any refit."""
        if self.model is None or not self.iterates:
            return self.original_scorer
        return self.model.expanded().scorer(self.factors(original))

    def _for_method(self, factors: RowFactors) -> RowFactors:
        if self.model is not None and not self.method.uses_propensity:
            return replace(factors, residual=np.zeros((1, 1)))
        return factors if self.target is None else replace(factors, prediction=np.zeros((1, 1)))

    def _for_draws(self, draws: Draws) -> tuple[Scorer, Array]:
        is_same = self.weighting.is_fixed
        scorer, arm_weights = self._original if is_same else self._prepare(self.factors(draws))
        if self.target is not None:
            scorer = TransportedScorer(scorer, self.target, draws)
        return scorer, arm_weights

    def _prepare(self, factors: RowFactors) -> tuple[Scorer, Array]:
        """Return the scorer, and each unit's weight in each arm (b, units, G, arms)."""
        rows, units = self.rows, self.units
        arms = slice(1 if rows.treated.all() else 0, 2)
        arm_weights = totals_by_arm(factors.population, rows, units)[..., arms]
        if self.model is not None:
            return self.model.scorer(factors), arm_weights
        pairs = factors.residual, factors.residual * rows.outcome
        table = np.stack([totals_by_arm(x, rows, units)[..., arms] for x in pairs], axis=-1)
        return MeanScorer(table, table[0, 0].size), arm_weights
