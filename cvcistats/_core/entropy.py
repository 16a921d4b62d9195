"""Entropy balancing: the weights nearest to the given ones that give each arm the wanted means."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from cvcistats._core.linalg import pack, solve
from cvcistats._core.rows import Array, Rows, RowSource, Totals

_MOST_STEPS = 100
_BALANCED = 1e-9  # in standard deviations
# The weights' entropy falls without bound if balance is impossible. A billion rows lose 21.
_MOST_ENTROPY_LOST = 25
# Of a term's length, the shares that earlier terms may leave unexplained.
_NEARLY_COLLINEAR = 1e-3
_COLLINEAR = 1e-11


class WeightedSums(NamedTuple):
    """Totals for controls and for the treated. An imbalance is a row's terms minus the target."""

    weight: Array  # (2,)
    imbalance: Array  # (2, q)
    products: Array  # (2, q, q)
    squared_weight: Array  # (2,)

    @property
    def means(self) -> Array:
        return np.asarray(self.imbalance / self._sizes[:, None])

    @property
    def mean_products(self) -> Array:
        return np.asarray(self.products / self._sizes[:, None, None])

    @property
    def scales(self) -> Array:
        return np.asarray(np.sqrt(np.diagonal(self.mean_products, axis1=1, axis2=2)))

    @property
    def _sizes(self) -> Array:
        return np.where(self.weight > 0, self.weight, 1)  # an arm without rows has zero means


@dataclass(frozen=True)
class Balancing:
    slopes: Array  # (2, q) of the log weight in the imbalance
    before: WeightedSums
    after: WeightedSums

    def standardised(self, sums: WeightedSums) -> Array:
        """Return the size of each arm's mean imbalance (2, q), in the scales before weighting."""
        scales = self.before.scales
        # A term that is the same constant in both sources has only rounding to show.
        return np.asarray(np.abs(sums.means) / np.where(scales > 1e-12, scales, np.inf))

    @property
    def is_balanced(self) -> Array:
        """Whether each arm has the wanted means."""
        return np.asarray(self.standardised(self.after).max(axis=1) < _BALANCED)

    @property
    def intercepts(self) -> Array:
        """The log factors (2,) that give each arm its total weight again."""
        before, after = self.before.weight, self.after.weight
        return np.asarray(np.log(np.divide(before, after, out=np.ones(2), where=before > 0)))


def separating_basis(sample: Array) -> Array | None:
    """Return a matrix that makes the columns orthogonal, if some are nearly collinear.

    Normal equations cannot tell the powers of a year apart. Column j of the result has what term j
    adds to the earlier ones, and is that term alone if it adds nothing.
    """
    sample = sample - sample.mean(axis=0)
    basis, found, is_needed = np.eye(sample.shape[1]), list[int](), False
    for column, length in enumerate(np.linalg.norm(sample, axis=0)):
        rest, combination = sample[:, column], basis[:, column]
        for _ in range(2):  # Gram and Schmidt's method needs a second pass to be accurate
            along = rest @ sample[:, found]
            rest, combination = (
                rest - sample[:, found] @ along,
                combination - basis[:, found] @ along,
            )
        if (left := np.linalg.norm(rest)) > _COLLINEAR * length:
            is_needed |= left < _NEARLY_COLLINEAR * length
            sample[:, column], basis[:, column] = rest / left, combination / left
            found.append(column)
    return basis if is_needed else None


def imbalance_of(terms: Array, target: Array, basis: Array | None) -> Array:
    return np.asarray(terms - target if basis is None else (terms - target) @ basis)


def balance(rows: RowSource, target: Array, basis: Array | None) -> Balancing:
    """Return the nearest to `target` (q,) that Newton's method gets, on the convex dual."""

    def sums_at(slopes: Array) -> WeightedSums:
        return WeightedSums(*rows.scan(partial(_sums, target, basis, slopes)))

    slopes, sizes = np.zeros((2, len(target))), np.ones(2)
    before = sums = sums_at(slopes)
    floor = np.where(before.scales <= 1e-12, 1.0, 0.0)
    for _ in range(_MOST_STEPS):
        is_hopeless = (sums.weight < before.weight * np.exp(-_MOST_ENTROPY_LOST)).any()
        if is_hopeless or Balancing(slopes, before, sums).is_balanced.all():
            break
        newton = solve(pack(sums.mean_products), sums.means[:, None], floor).values[:, 0]
        step = -newton * sizes[:, None]
        trial = sums_at(slopes + step)
        is_better = trial.weight <= sums.weight * (1 + 1e-12)
        is_better &= np.isfinite(trial.products).all(axis=(1, 2))
        slopes[is_better] += step[is_better]
        pairs = zip(trial, sums, strict=True)
        sums = WeightedSums(*(np.where(is_better, new.T, old.T).T for new, old in pairs))
        sizes = np.where(is_better, 1.0, sizes / 2)
    return Balancing(slopes, before, sums)


def _sums(target: Array, basis: Array | None, slopes: Array, rows: Rows) -> Totals:
    parts = []
    for arm in False, True:
        in_arm = np.flatnonzero(rows.treated == arm)
        imbalance = imbalance_of(rows.design.take(in_arm, axis=0), target, basis)
        with np.errstate(all="ignore"):  # the line search rejects a step that overflows
            weights = rows.weights[in_arm] * np.exp(imbalance @ slopes[int(arm)])
            weighted = imbalance.T * weights
            parts.append(
                (weights.sum(), weighted.sum(axis=1), weighted @ imbalance, weights @ weights)
            )
    return tuple(map(np.array, zip(*parts, strict=True)))
