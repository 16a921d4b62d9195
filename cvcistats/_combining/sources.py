"""Choose the weights of one observational source or of several. See docs/method/extensions.md.

Each source is cross-validated alone, and their mean is then cross-validated as one. Searching all
weights at once would fail: two sources on either side of the experiment can reproduce it exactly.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from cvcistats._combining.selection import FoldEstimates, Selection, select
from cvcistats._core.rows import Array
from cvcistats._core.units import ratio
from cvcistats._observational.profile import LossProfile

MaxWeight = float | Literal["precision"] | None


@dataclass(frozen=True)
class Combination:
    estimates: FoldEstimates  # of the sources' mean
    selection: Selection
    shares: Array  # (B, J) of each source in that mean


@dataclass(frozen=True, kw_only=True)
class Selector:
    candidates: Array | None
    covariance: Array  # (1 + J, 1 + J) of the experiment's estimate and the sources'
    max_weight: MaxWeight = None
    profile: LossProfile | None = None  # only for a single source

    @property
    def variances(self) -> Array:
        return np.diag(self.covariance)[1:]

    def among(self, kept: Array) -> "Selector":
        """Return the same rule for the sources that are marked."""
        kept = np.append(True, kept)
        return replace(self, covariance=self.covariance[np.ix_(kept, kept)])

    def cap(self, shares: Array) -> Array:
        """Return the most weight that the sources' mean may get, under shares (..., J).

        By "precision", that is the weight that would give the least variance if it had no bias.
        """
        if self.max_weight != "precision":
            return np.full(shares.shape[:-1], 1.0 if self.max_weight is None else self.max_weight)
        gap = np.concatenate([-np.ones((*shares.shape[:-1], 1)), shares], axis=-1)
        variance = np.einsum("...i,ij,...j", gap, self.covariance, gap)
        return np.asarray(np.nan_to_num(ratio(-gap @ self.covariance[0], variance)).clip(0, 1))

    def __call__(self, by_source: Sequence[FoldEstimates], is_rough: bool = False) -> Combination:
        own_caps = self.cap(np.eye(len(by_source)))
        if len(by_source) == 1:
            selection = select(by_source[0], self.candidates, self.profile, is_rough, own_caps[0])
            return Combination(by_source[0], selection, np.ones((len(selection.obs), 1)))
        pairs = zip(by_source, own_caps, strict=True)
        alone = np.array([select(_straight(x), None, None, cap=cap).weights for x, cap in pairs])
        precisions = 1 / np.maximum(self.variances, 1e-12 * self.variances.max() + 1e-300)
        merits = alone.mean(axis=2).T * precisions
        merits[(merits == 0).all(axis=1)] = precisions
        shares = merits / merits.sum(axis=1, keepdims=True)
        estimates = mean_of(by_source, shares)
        # Neither their total nor any one's part of it may pass its cap.
        cap = np.fmin(self.cap(shares), np.fmin.reduce(ratio(own_caps, shares), axis=1))
        selection = select(estimates, self.candidates, None, cap=cap[:, None])
        weights = np.minimum(selection.weights, self._of_best(alone.max(axis=0)))
        return Combination(estimates, replace(selection, lambdas=weights, weights=weights), shares)

    def _of_best(self, largest: Array) -> Array:
        """Return the most that may be borrowed: the best source's weight, or a candidate below."""
        if self.candidates is None:
            return largest
        below = np.searchsorted(self.candidates, np.nan_to_num(largest), side="right") - 1
        return np.asarray(self.candidates[np.maximum(below, 0)])


def mean_of(by_source: Sequence[FoldEstimates], shares: Array) -> FoldEstimates:
    """Return the estimates of the sources' mean, under shares (B, J) or (1, J)."""
    if len(by_source) == 1:
        return by_source[0]
    pairs = list(zip(shares.T, by_source, strict=True))
    return replace(
        _straight(by_source[0]),
        obs=np.asarray(sum(share[:, None] * x.obs for share, x in pairs)),
        fold_obs=np.asarray(sum(share[:, None, None] * x.fold_obs for share, x in pairs)),
    )


def _straight(estimates: FoldEstimates) -> FoldEstimates:
    """Return the estimates with a curvature of 1, at which lambda is the weight."""
    ones = np.ones_like(estimates.obs)
    return replace(estimates, curvature=ones, fold_curvature=ones[..., None])
