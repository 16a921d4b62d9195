"""Minimise the paper's objective for a loss that is not quadratic.

Each step applies the closed form to the local expansion, which is sequential quadratic
programming. Several problems advance together, so that they share each scan of the rows.
"""

from collections.abc import Generator, Sequence
from dataclasses import dataclass

import numpy as np

from cvcistats._core.linalg import pack
from cvcistats._core.rows import Array
from cvcistats._observational.linear_path import LinearPath, solve_path, weight_of
from cvcistats._observational.objective import LocalExpansion, Objective
from cvcistats._observational.tabulated import TabulatedObjective

_MOST_STEPS = 60
_MOST_HALVINGS = 40
# A step this short, relative to the predictor's scale, leaves an error near its square.
_SETTLED = 1e-6
# A longer one can lower the loss yet land where a link is flat, and look like separation.
_LONGEST_STEP = 3.0
_SHORT_STEP = 0.5


@dataclass(frozen=True)
class Minimum:
    local: LocalExpansion  # the last point evaluated
    params: Array  # (p,) one step on from there
    profile_slope: float  # derivative of the least loss in the effect
    extra_hessian: Array  # (p, p) the constraint's share of the Lagrangian's Hessian
    converged: bool


@dataclass(frozen=True)
class Newton:
    objective: Objective | TabulatedObjective
    mean_gram: Array  # (p, p) measures a step by its change in the predictor, in natural units
    n_aliased: int

    def minimise(
        self, start: LocalExpansion, problems: Sequence[tuple[float, float]]
    ) -> list[Minimum]:
        """Minimise (1 - lam) (effect - aim)^2 + lam loss for each pair (lam, aim)."""
        searches = dict(enumerate(self._search(start, lam, aim) for lam, aim in problems))
        answers: dict[int, LocalExpansion | None] = dict.fromkeys(searches)
        minima: dict[int, Minimum] = {}
        while answers:
            trials = {}
            for index, answer in answers.items():
                try:
                    search = searches[index]
                    trials[index] = next(search) if answer is None else search.send(answer)
                except StopIteration as finished:
                    minima[index] = finished.value
            points = self.objective.at(np.array(list(trials.values()))) if trials else []
            answers = dict(zip(trials, points, strict=True))
        return [minima[index] for index in searches]

    def _search(
        self, local: LocalExpansion, lam: float, aim: float
    ) -> Generator[Array, LocalExpansion, Minimum]:
        """Yield points to evaluate, receive their expansions, and return the minimum."""
        slope = 0.0
        for _ in range(_MOST_STEPS):
            extra = -slope * local.effect_hessian
            path = self._path(local, extra)
            if path is None:  # not positive definite
                extra = np.zeros_like(extra)
                path = self._path(local, extra)
            if path is None:
                break
            effect = aim + float(weight_of(lam, path.curvature) * (path.effect - aim))
            slope = float(2 * path.curvature * (effect - path.effect))
            step = path.params_for(effect) - local.params
            length = np.sqrt(abs(step @ self.mean_gram @ step))
            if length < _SETTLED:
                return Minimum(local, local.params + step, slope, extra, converged=True)

            has_link = not self.objective.criterion.has_identity_link
            size = min(1.0, _LONGEST_STEP / length) if has_link else 1.0
            before = _merit(local, effect, slope, float(path.curvature))
            for _ in range(_MOST_HALVINGS):
                trial = yield local.params + size * step
                after = _merit(trial, effect, slope, float(path.curvature))
                # A link is flat at both ends, and long steps can swing from one to the other.
                old_miss, new_miss = local.effect - effect, trial.effect - effect
                swings = size * length > _SHORT_STEP and new_miss * old_miss < -(old_miss**2) / 2
                is_lower = after <= before + 1e-13 * abs(local.loss)
                if is_lower and not swings and np.isfinite(trial.hessian).all():
                    break
                size /= 2
            else:
                break
            local = trial
        return Minimum(local, local.params, slope, extra, converged=False)

    def _path(self, local: LocalExpansion, extra_hessian: Array) -> LinearPath | None:
        hessian = pack(local.hessian + extra_hessian)
        effect = np.asarray(local.effect)
        path = solve_path(local.params, local.gradient, hessian, effect, local.effect_slope)
        return path if np.isfinite(path.effect) and path.aliased.sum() <= self.n_aliased else None


def _merit(local: LocalExpansion, effect: float, slope: float, curvature: float) -> float:
    """Return the augmented Lagrangian, which a step lowers even if it leaves the constraint."""
    miss = local.effect - effect
    return local.loss - slope * miss + curvature * miss * miss
