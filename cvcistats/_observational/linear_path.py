"""The closed form: one factorisation of a quadratic loss gives the fit at every effect."""

from dataclasses import dataclass

import numpy as np

from cvcistats._core.linalg import solve
from cvcistats._core.rows import Array


@dataclass(frozen=True)
class LinearPath:
    """Holding the effect at b costs `curvature * (b - effect) ** 2` in observational loss."""

    params: Array  # (..., p) the free minimum
    direction: Array  # (..., p) change in the coefficients for a unit change in the effect
    effect: Array  # (...,) NaN where it is not identified
    curvature: Array  # (...,)
    aliased: Array  # (..., p) bool

    @classmethod
    def of_effect(cls, effect: Array) -> "LinearPath":
        """Return the path whose only coefficient is the effect, and where lambda is the weight."""
        ones = np.ones_like(effect)
        return cls(effect[..., None], ones[..., None], effect, ones, ones[..., None] == 0)

    def params_for(self, effect: Array | float) -> Array:
        return np.asarray(self.params + (effect - self.effect)[..., None] * self.direction)

    def params_at(self, lam: float, aim: float) -> Array:
        """Return the minimum of (1 - lam) (effect - aim)^2 + lam loss."""
        return self.params_for(aim + weight_of(lam, self.curvature) * (self.effect - aim))


def solve_path(
    origin: Array,
    gradient: Array,
    hessian: Array,
    effect: Array,
    effect_slope: Array,
    floor: Array | float = 0.0,
) -> LinearPath:
    """Return the path of a loss and an effect that are both expanded about `origin`.

    `hessian` is packed. An aliased coefficient stays at its value in `origin`.
    """
    right = np.stack(np.broadcast_arrays(-gradient, effect_slope), axis=-2)
    solution = solve(hessian, right, floor)
    step, response = solution.values[..., 0, :], solution.values[..., 1, :]
    inverse_curvature = (effect_slope * response).sum(axis=-1)
    identified = solution.estimable[..., 1] & (inverse_curvature > 0)
    inverse_curvature = np.where(identified, inverse_curvature, np.nan)
    return LinearPath(
        params=origin + step,
        direction=response / inverse_curvature[..., None],
        effect=np.where(identified, effect + (effect_slope * step).sum(axis=-1), np.nan),
        curvature=1 / (2 * inverse_curvature),
        aliased=solution.aliased,
    )


def weight_of(lam: Array | float, curvature: Array | float) -> Array:
    """Return the share borrowed at lambda, on a path of this curvature."""
    return np.asarray(lam * curvature / (1 - lam + lam * curvature))


def lambda_of(weight: Array | float, curvature: Array | float) -> Array:
    """Return the inverse of `weight_of`."""
    return np.asarray(weight / (weight + (1 - weight) * curvature))
