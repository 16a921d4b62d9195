"""The experimental estimators. A new `method` is one more entry in METHODS."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from cvcistats._core.folds import Folds
from cvcistats._core.rows import Array
from cvcistats._core.units import UnitSets, ratio
from cvcistats._experimental.scorers import FitCounts, Scorer

MethodName = Literal["aipw", "plugin", "difference", "ipw", "aipw_split"]


@dataclass(frozen=True, kw_only=True)
class FoldMeans:
    """The arms' mean outcomes, for B draws, R splits, K folds and G subgroups."""

    held_out: Array  # (B, R, K, G, arms) on each fold
    training: Array  # (B, R, K, G, arms) on the other folds
    whole: Array  # (B, R, G, arms)
    sizes: Array  # (B, R, K, G, arms) the folds' weights
    fit_counts: FitCounts
    # If `whole` averages scores from fits that lacked them: sets of units, the coefficients that
    # scored each (B, R, sets, p), and which of the sets count.
    scoring: tuple[UnitSets, Array, slice] | None = None

    def overall(self, means: Array) -> Array:
        """Return the means averaged over subgroups, by their shares of the whole experiment."""
        if means.shape[-2] == 1:
            return means[..., 0, :]
        sizes = self.sizes[:, 0].sum(axis=(1, 3))
        shares = sizes / sizes.sum(axis=1, keepdims=True)
        return np.asarray(np.einsum("b...ga,bg->b...a", means, shares))

    def filled(self) -> "FoldMeans":
        """Return these means, with the other folds' where a fold of clusters lacks a subgroup."""
        if self.whole.shape[-2] == 1:
            return self
        is_lacking = ~(self.sizes > 0).all(axis=-1, keepdims=True) & np.isnan(self.held_out)
        return replace(self, held_out=np.where(is_lacking, self.training, self.held_out))

    def unit_fits(self) -> Array | None:
        """Return how often each unit was scored, and its summed coefficients (units, 1 + p)."""
        if self.scoring is None:
            return None
        sets, params, counted = self.scoring
        values = np.zeros((*params.shape[:3], 1 + params.shape[3]))
        values[:, :, counted, 0], values[:, :, counted, 1:] = 1, params[:, :, counted]
        return sets.spread(values)


def _rest(totals: Array) -> Array:
    return np.asarray(totals.sum(axis=2, keepdims=True) - totals)


def _cross_fitted(scorer: Scorer, folds: Folds, in_arms: Array) -> FoldMeans:
    summaries = scorer.summarise(folds.sets)
    scored = scorer.score(_rest(summaries), summaries)
    held_out = scored.means
    # A fold that holds a whole arm leaves no model for it.
    held_out[(_rest(in_arms) <= 1e-12 * in_arms).any(axis=-1)] = np.nan
    sizes = in_arms.sum(axis=-1, keepdims=True)
    totals = np.where(sizes > 0, held_out * sizes, 0)
    return FoldMeans(
        held_out=held_out,
        training=ratio(_rest(totals), _rest(sizes)),
        whole=ratio(totals.sum(axis=2), sizes.sum(axis=2)),
        sizes=in_arms,
        fit_counts=scored.fit_counts,
        scoring=(folds.sets, scored.params, slice(None)),
    )


def _refitted(scorer: Scorer, folds: Folds, in_arms: Array) -> FoldMeans:
    summaries = scorer.summarise(folds.sets)
    rest, everything = _rest(summaries), summaries[:, :1].sum(axis=2, keepdims=True)
    held_out, training, whole = (scorer.score(x, x) for x in (summaries, rest, everything))
    held_out.means[~(in_arms > 0).all(axis=-1)] = np.nan
    return FoldMeans(
        held_out=held_out.means,
        training=training.means,
        whole=np.repeat(whole.means[:, :, 0], len(folds.labels), axis=1),
        sizes=in_arms,
        fit_counts=held_out.fit_counts + training.fit_counts + whole.fit_counts,
    )


def _half_split(scorer: Scorer, folds: Folds, in_arms: Array) -> FoldMeans:
    first, second = folds.halves()
    scored = scorer.score(scorer.summarise(first), scorer.summarise(second))
    return FoldMeans(
        held_out=scored.means[:, :, : folds.n_folds],
        training=scored.means[:, :, folds.n_folds : -1],
        whole=scored.means[:, :, -1],
        sizes=in_arms,
        fit_counts=scored.fit_counts,
        scoring=(second, scored.params, slice(-1, None)),
    )


@dataclass(frozen=True)
class Method:
    label: str
    on_folds: Callable[[Scorer, Folds, Array], FoldMeans]
    uses_model: bool = True
    uses_propensity: bool = False
    fits_model_on_fold: bool = False
    # The events that each arm needs before one Newton step may replace a replicate's GLM fits.
    one_step_events: float = math.inf
    rows_per_arm_and_fold: int = 1
    sets_per_fold: int = 1
    # Splits averaged in a bootstrap replicate: enough to move the standard error by under 2%.
    replicate_splits: int = 5


METHODS: dict[str, Method] = {
    "aipw": Method(
        "cross-fitted AIPW",
        _cross_fitted,
        uses_propensity=True,
        one_step_events=0,
    ),
    "plugin": Method("plug-in", _refitted, fits_model_on_fold=True, one_step_events=15),
    "difference": Method("difference in means", _refitted, uses_model=False),
    "ipw": Method("IPW", _refitted, uses_model=False, uses_propensity=True),
    "aipw_split": Method(
        "half-split AIPW",
        _half_split,
        uses_propensity=True,
        rows_per_arm_and_fold=2,
        sets_per_fold=5,
        replicate_splits=50,
    ),
}
# Without a treatment every method is the mean.
MEAN = Method("mean", _refitted, uses_model=False)
