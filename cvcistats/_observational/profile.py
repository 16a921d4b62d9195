"""How a general loss departs from the straight path of least squares."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BarycentricInterpolator

from cvcistats._core.rows import Array

_N_NODES = 10
_SEARCH_STEPS = 10


def trace_distances(lowest: float, highest: float) -> Array:
    """Return Chebyshev nodes at which to trace the profile, as distances from the free effect."""
    middle, radius = (lowest + highest) / 2, (highest - lowest) / 2
    return np.asarray(middle - radius * np.cos(np.linspace(0, np.pi, _N_NODES)))


@dataclass(frozen=True)
class LossProfile:
    """The profile's derivative, tabulated, in units that make it the identity for a quadratic."""

    distances: Array  # (2**_SEARCH_STEPS + 1,) effect minus the free effect; includes 0
    slopes: Array

    @classmethod
    def through(cls, distances: Array, slopes: Array) -> "LossProfile":
        near_zero = np.abs(distances) < 1e-4 * np.ptp(distances)
        relative_curvature = np.divide(
            slopes, distances, out=np.ones_like(slopes), where=~near_zero
        )
        # Given weights: left to itself, scipy shuffles the nodes with the global random state.
        gaps = (distances[:, None] - distances) / np.ptp(distances) + np.eye(len(distances))
        curve = BarycentricInterpolator(distances, relative_curvature, wi=1 / gaps.prod(axis=1))
        dense = np.linspace(min(distances[0], 0), max(distances[-1], 0), 2**_SEARCH_STEPS + 1)
        dense[np.abs(dense).argmin()] = 0
        return cls(dense, dense * curve(np.clip(dense, distances[0], distances[-1])))

    def weight(self, straight: Array, gap: Array) -> Array:
        """Return the share borrowed where a straight path would borrow `straight`.

        `gap` is the experimental estimate minus the free effect. The first-order condition is
        piecewise linear in the distance: bisect for its piece, then solve that.
        """
        straight, gap = np.broadcast_arrays(straight, gap)

        def imbalance(knot: Array) -> Array:
            towards_experiment = (1 - straight) * (self.distances.take(knot) - gap)
            return np.asarray(towards_experiment + straight * self.slopes.take(knot))

        knot = np.zeros(gap.shape, dtype=np.intp)
        for power in reversed(range(_SEARCH_STEPS)):
            knot += (imbalance(knot + 2**power) <= 0) * 2**power
        left, right = imbalance(knot), imbalance(knot + 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            distance = self.distances[knot] + np.diff(self.distances)[knot] * left / (left - right)
            bent = np.clip(1 - distance / gap, 0, 1)
        return np.where((straight == 0) | (straight == 1) | (gap == 0), straight, bent)

    def straight(self, weight: Array, gap: Array) -> Array:
        """Return the inverse of `weight`: what a straight path would borrow at that lambda."""
        distance = (1 - weight) * gap
        knot = np.searchsorted(self.distances, distance).clip(1, len(self.distances) - 1) - 1
        rise = np.diff(self.slopes)[knot] / np.diff(self.distances)[knot]
        slope = self.slopes[knot] + rise * (distance - self.distances[knot])
        with np.errstate(invalid="ignore"):
            return np.where(gap == 0, weight, weight * gap / (weight * gap + slope))
