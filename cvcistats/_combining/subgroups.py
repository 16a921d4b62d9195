"""Borrow the pattern of subgroup effects apart from their level. See docs/method/extensions.md."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cvcistats._combining.selection import FoldEstimates
from cvcistats._combining.sources import Selector
from cvcistats._core.measures import Measure
from cvcistats._core.rows import Array
from cvcistats._experimental.methods import FoldMeans


@dataclass(frozen=True)
class SubgroupFolds:
    """The experiment's effect in G subgroups, for the data as given."""

    held_out: Array  # (R, K, G)
    training: Array  # (R, K, G)
    whole: Array  # (R, G)

    @classmethod
    def of(cls, means: FoldMeans, measure: Measure) -> "SubgroupFolds":
        whole = means.whole[0]
        held_out, training = (
            measure.linearised(x[0], whole[:, None]) for x in (means.held_out, means.training)
        )
        return cls(held_out, training, measure.effect(whole))

    @classmethod
    def of_splits(cls, parts: Sequence["SubgroupFolds"]) -> "SubgroupFolds":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


def pattern_gaps(obs: Array, exp: Array, shares: Array) -> Array:
    """Return the source's pattern (G,) minus the experiment's (..., G), or 0 where it has none."""
    covered = np.isfinite(obs)
    gaps = np.where(covered, obs - exp, 0)
    return np.asarray(covered * (gaps - (gaps @ shares / (covered @ shares))[..., None]))


def borrowed_pattern(
    folds: SubgroupFolds, obs: Array, shares: Array, curvature: Array, selector: Selector
) -> tuple[float, Array]:
    """Return the weight on the observational pattern, and what it adds to each subgroup.

    `obs` (J, G) has the sources' subgroup effects. The error is summed over subgroups by share, so
    each pair of a fold and a subgroup counts as a fold.
    """

    def scaled(patterns: Array) -> Array:
        return np.reshape(patterns * np.sqrt(shares), (1, len(patterns), -1))

    held_out, training = (x - (x @ shares)[..., None] for x in (folds.held_out, folds.training))
    by_source = [
        FoldEstimates(
            held_out=scaled(held_out),
            training=scaled(training),
            exp=np.zeros((1, len(training))),
            obs=np.zeros((1, 1)),
            curvature=curvature.reshape(1, 1),
            fold_obs=scaled(training + pattern_gaps(effects, folds.training, shares)),
            fold_curvature=np.ones((1, 1, 1)),
        )
        for effects in obs
    ]
    combination, exp = selector(by_source), folds.whole.mean(axis=0)
    weight = float(combination.selection.weight[0])
    gaps = np.array([pattern_gaps(effects, exp, shares) for effects in obs])
    return weight, weight * combination.shares[0] @ gaps
