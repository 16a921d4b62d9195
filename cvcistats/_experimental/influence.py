"""How far each unit moves the experiment's arm means, from which their variances follow.

Every influence here is of the leave-one-out kind: the unit is judged by a fit that lacks it.
"""

from dataclasses import dataclass

import numpy as np

from cvcistats._core.measures import Measure
from cvcistats._core.rows import Array
from cvcistats._core.running import block_size, blocks
from cvcistats._core.units import Draws, Influence, UnitSets, mean_influence
from cvcistats._experimental.cells import CellScorer
from cvcistats._experimental.estimator import ExperimentalEstimator
from cvcistats._experimental.scorers import FitCounts, LinearScorer, Scored, Scorer


@dataclass(frozen=True)
class ExperimentalInfluence:
    """The experiment's arm means and each unit's influence on them, in G subgroups or one."""

    means: Array  # (G, arms)
    influence: Influence  # (units, G * arms)
    shares: Array  # (G,) of the population
    on_shares: Influence  # (units, G)
    leverage: Array  # (units, G, 2): each unit's share of the weight in each arm

    def on_subgroups(self, measure: Measure) -> Influence:
        """Return each unit's influence on the subgroups' effects, (units, G)."""
        gradients = measure.gradient(self.means)[..., None] * np.eye(len(self.means))[:, None]
        return self.influence @ gradients.reshape(-1, len(self.means))

    def on_effect(self, measure: Measure) -> Influence:
        """Return each unit's influence on the overall effect, in part through the shares."""
        gradient = measure.gradient(self.shares @ self.means)
        of_shares = self.on_shares @ (self.means @ gradient)
        return self.influence @ np.outer(self.shares, gradient).ravel() + of_shares


def experimental_influence(
    experiment: ExperimentalEstimator, original: Draws, unit_fits: Array | None
) -> ExperimentalInfluence:
    """Return the arm means and influences. `unit_fits` sums `FoldMeans.unit_fits` over splits."""
    (means,), (moves,), (leverage,) = left_out_influence(experiment, original, unit_fits)
    influence = Influence(moves.reshape(len(moves), -1))
    if unit_fits is not None and (target := experiment.target) is not None:
        mean_params = unit_fits[:, 1:].sum(axis=0) / unit_fits[:, 0].sum()
        means = means + target.means(original, mean_params[None])[0]
        influence += target.influence()
    if not experiment.weighting.is_fixed and (experiment.model is None or unit_fits is not None):
        influence += _of_fitted_weights(experiment, original)
    return ExperimentalInfluence(means, influence, *_shares(experiment, original), leverage)


def left_out_influence(
    experiment: ExperimentalEstimator, draws: Draws, unit_fits: Array | None
) -> tuple[Array, Array, Array]:
    """Return arm means (B, G, arms), and units' influences and leverages (B, units, G, arms).

    The weights are held fixed. No unit may occur twice, in one draw or in two.
    """
    members = draws.exp.members
    leverage = experiment.leverage[members]
    if unit_fits is None:
        whole, without = _jackknife(experiment.expanded_scorer(draws), draws)
        means, moves = whole.means[:, 0], np.nan_to_num(whole.means - without.means)[:, 0]
    else:  # the means are of scores from fits that lacked each unit
        times_scored = unit_fits[:, :1]
        scores = experiment.original_scorer.unit_scores(
            unit_fits[:, 1:] / np.maximum(times_scored, 1)
        )
        table = (scores * times_scored[..., None])[members]
        weights, totals = table[..., :1], table[..., 1:]
        size = weights.sum(axis=1, keepdims=True)
        means = totals.sum(axis=1, keepdims=True) / size
        moves = (totals - weights * means) / (size - weights)
        leverage = leverage * times_scored[members, None]
    in_arms = leverage.sum(axis=1, keepdims=True)
    return means[:, 0], moves, leverage / np.where(in_arms > 0, in_arms, 1)


def _shares(experiment: ExperimentalEstimator, original: Draws) -> tuple[Array, Influence]:
    """Return the subgroups' shares, and the units' influence on them."""
    population, rows = experiment.population, experiment.rows
    shares = population.sum(axis=0) / population.sum()
    influence = Influence(mean_influence(population.sum(axis=1, keepdims=True), population))
    if (odds := experiment.weighting.odds) is not None and rows.subgroup is not None:
        # The weights of another population make these that population's shares.
        weights = experiment.factors(original).population[0, :, None] / population.sum()
        influence += odds.influence(weights * (np.eye(len(shares))[rows.subgroup] - shares))
    return shares, influence


def _jackknife(scorer: Scorer, draws: Draws) -> tuple[Scored, Scored]:
    """Return the fit to all units (B, 1, 1), and the fits to all but each (B, 1, units)."""
    everything, members = scorer.summarise(draws.exp), draws.exp.members
    parts = []
    for block in blocks(members.shape[1], block_size(everything.size, members.shape[1])):
        rest = everything - scorer.summarise(UnitSets.singly(members[:, block], draws.exp.n_units))
        parts.append(scorer.score(rest, rest))
    means, params = (
        np.concatenate(x, axis=2) for x in zip(*((x.means, x.params) for x in parts), strict=True)
    )
    return scorer.score(everything, everything), Scored(means, params, FitCounts())


def _of_fitted_weights(experiment: ExperimentalEstimator, original: Draws) -> Influence:
    """Return the influence through fitted weights and, if they are wrong, the outcome model."""
    rows, weighting, factors = experiment.rows, experiment.weighting, experiment.factors(original)
    in_group = (rows.subgroups[:, None] == np.arange(rows.n_subgroups))[..., None]  # (n, G, 1)
    in_arm = np.column_stack([~rows.treated, rows.treated])[:, None]  # (n, 1, 2)
    in_arm = in_arm[..., in_arm.any(axis=(0, 1))]  # a mean has only one
    population, prediction, residual = (
        x[0, :, None, None] * in_group
        for x in (factors.population, factors.prediction, factors.residual)
    )
    outcome, influence = rows.outcome[:, None, None], Influence(0.0)
    if experiment.model is None:
        shares = residual * in_arm / (residual * in_arm).sum(axis=0)
        in_residual = in_population = shares * (outcome - (shares * outcome).sum(axis=0))
    else:
        scorer, params = experiment.expanded_scorer(original), np.empty(0)
        if isinstance(scorer, LinearScorer | CellScorer):
            whole, without = _jackknife(scorer, original)
            params, slopes = whole.params[0, 0, 0], scorer.slopes
            if experiment.target is not None:
                slopes = slopes + experiment.target.slopes
            influence = Influence((params - without.params[0, 0]) @ slopes.T)
        own, other = (x[:, None, None] for x in experiment.model.predict(params))
        size = population.sum(axis=0)
        in_residual = residual * in_arm * (outcome - own) / size
        scores = in_residual + prediction * np.where(in_arm, own, other) / size
        in_population = scores - population / size * scores.sum(axis=0)
    for model in weighting.residual_models:
        influence += model.influence(in_residual.reshape(len(rows), -1))
    if weighting.odds is not None:
        influence += weighting.odds.influence(in_population.reshape(len(rows), -1))
    return influence
