"""Fit the observational model once, and answer questions about its path."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cvcistats._core.criterion import Criterion
from cvcistats._core.errors import CVCIError, Message, listing
from cvcistats._core.linalg import unpack
from cvcistats._core.measures import DIFFERENCE
from cvcistats._core.moments import Moments
from cvcistats._core.phrases import phrase
from cvcistats._core.rows import Array, ObservationalRows
from cvcistats._core.units import Buckets, Draws, Units
from cvcistats._observational.arm_means import fit_arm_means
from cvcistats._observational.expansion import Expansion
from cvcistats._observational.linear_path import LinearPath
from cvcistats._observational.newton import Minimum, Newton
from cvcistats._observational.objective import LocalExpansion, Objective
from cvcistats._observational.profile import LossProfile, trace_distances
from cvcistats._observational.source import SourceFit
from cvcistats._observational.tabulated import TabulatedObjective

_PROHIBITIVE = 1e20


class NoMinimumError(CVCIError):
    """The observational loss has no minimum that the solver could find."""


@dataclass(frozen=True)
class CurvedFit(SourceFit[Expansion]):
    """A fit found by iteration, whose path is traced."""

    newton: Newton
    free: LocalExpansion
    source: str

    def profile(self, estimates: Array, ate_exp: float) -> LossProfile | None:
        free_effect = float(self.path.effect[0])
        distances = trace_distances(
            min(estimates.min() - free_effect, 0), max(estimates.max() - free_effect, 0)
        )
        if not np.ptp(distances):
            return None
        minima = self.newton.minimise(self.free, [(0.0, free_effect + d) for d in distances])
        # A fold's estimate can lie beyond what the model can express, such as a risk difference
        # above 1. The path is extended linearly there.
        reached = np.array([minimum.converged for minimum in minima])
        if reached.sum() < len(minima) / 2:
            raise self._unreachable(ate_exp)
        slopes = np.array([minimum.profile_slope for minimum in minima])
        return LossProfile.through(distances[reached], slopes[reached] / (2 * self.path.curvature))

    def params_at(self, lam: float, aim: float) -> Array:
        return self._minimum(lam, aim).params

    def hold(self, effect: float) -> tuple[Array, Expansion]:
        minimum = self._minimum(0.0, effect)
        return minimum.params, self.newton.objective.about(minimum.params, minimum.extra_hessian)

    def _minimum(self, lam: float, aim: float) -> Minimum:
        (minimum,) = self.newton.minimise(self.free, [(lam, aim)])
        if not minimum.converged:
            raise self._unreachable(aim)
        return minimum

    def _unreachable(self, effect: float) -> CVCIError:
        return Message(
            "The fit of {source} did not converge with its effect held near {effect:.4g}, the "
            "experiment's. Check that both outcomes have the same units, and that the {family} can "
            "express such an effect."
        ).error(source=self.source, effect=effect)


def fit_table(
    data: ObservationalRows, criterion: Criterion, units: Units, buckets: Buckets
) -> SourceFit[Any]:
    """Return the fit that the measure needs."""
    if data.measure.is_joint:
        return fit_arm_means(data, units, buckets)
    return fit_observational(data, criterion, units, buckets)


def fit_observational(
    data: ObservationalRows, criterion: Criterion, units: Units, buckets: Buckets
) -> SourceFit[Expansion]:
    """Return the regression's fit. Least squares comes first, to find aliasing and the scales."""
    if criterion.ridge and not data.has_intercept:
        raise Message(
            "losses.Ridge needs an intercept in {formula_obs}, or it would shrink the outcome's "
            "level too. Remove the 0 or -1 from the formula for {source}."
        ).error(source=data.source)
    n_columns, original = len(data.names), Draws.original(units, buckets)
    start = np.zeros(n_columns)
    start[0] = data.typical_outcome * data.has_intercept
    as_difference = replace(data, measure=DIFFERENCE)
    squares = Objective(as_difference, Criterion(), np.zeros(n_columns), units, buckets)
    expansion, row_counts = squares.expand(start)
    total = Moments(expansion.totals(original)[0], n_columns)
    row_counts.check_units(data.source)
    if not total.weight > 0:
        raise Message("{source} has no such rows. Check that the values are coded alike.").error(
            source=data.source
        )
    for (count, total_outcome, _), arm in zip(
        row_counts.arm_sums, ("control", "treated"), strict=True
    ):
        if count and not data.measure.is_linear:
            mean = total_outcome / count + data.typical_outcome
            where = phrase("The {arm} arm of {source}", arm=arm, source=data.source)
            data.measure.check_arm(mean, data.typical_outcome, where)
    least_squares = expansion.path(original)
    aliased = least_squares.aliased[0]
    if np.isnan(least_squares.effect[0]):
        raise _not_identified(data, aliased)

    gram = unpack(total.hessian, n_columns) / (2 * total.weight)
    penalty = criterion.ridge * _penalised_variances(data, gram)
    if penalty.any():
        # An aliased column would escape the penalty or share it. An infinite one holds it at zero.
        penalty[aliased] = _PROHIBITIVE * np.diag(gram)[aliased]
    spread = np.sqrt(row_counts.arm_sums[:, 2].sum() / row_counts.n_rows) or 1.0
    metric = gram / (spread if criterion.has_identity_link else 1.0) ** 2
    objective: Objective | TabulatedObjective
    if criterion.is_quadratic:
        expansion = replace(expansion, penalty=penalty, floor=2 * np.diag(gram))
        path = expansion.path(original) if penalty.any() else least_squares
        params = path.params[0]
        if data.has_fitted_weights:  # what those add depends on residuals
            expansion = replace(squares.expand(params)[0], penalty=penalty, floor=expansion.floor)
        expansion = replace(squares.held_at(expansion, params, row_counts), measure=data.measure)
        if data.measure.is_linear:
            return SourceFit(expansion, path, row_counts, aliased)
        path = _defined_path(expansion, original, data.source)
        objective = TabulatedObjective(expansion, original, criterion)
        newton, (free,) = Newton(objective, metric, int(aliased.sum())), objective.at(params[None])
        return CurvedFit(expansion, path, row_counts, aliased, newton, free, data.source)

    start = least_squares.params[0]
    if not criterion.has_identity_link:
        start = np.zeros(n_columns)
        start[0] = criterion.start(data.typical_outcome) * data.has_intercept
    objective = Objective(data, criterion, penalty, units, buckets)
    newton = Newton(objective, metric, int(aliased.sum()))
    (minimum,) = newton.minimise(objective.at(start[None])[0], [(1.0, 0.0)])
    if not minimum.converged:
        raise _no_minimum(data, criterion, (minimum.params - start) * np.sqrt(np.diag(gram)))
    expansion, _ = objective.expand(minimum.params)
    path = _defined_path(expansion, original, data.source)
    expansion = objective.held_at(expansion, path.params[0], row_counts)
    return CurvedFit(expansion, path, row_counts, aliased, newton, minimum.local, data.source)


def _defined_path(expansion: Expansion, original: Draws, source: str) -> LinearPath:
    path = expansion.path(original)
    if np.isnan(path.effect[0]) and not expansion.measure.is_linear:
        raise Message(
            "The fit of {source} predicts an arm's mean outcome for which this ratio is not "
            "defined. Pass a {family}, which keeps predictions in range, or use fewer terms."
        ).error(source=source)
    return path


def _penalised_variances(data: ObservationalRows, gram: Array) -> Array:
    variances = np.maximum(np.diag(gram) - gram[0] ** 2, 0) * ~data.involves_treatment
    variances[0] = 0
    return np.asarray(variances)


def _not_identified(data: ObservationalRows, aliased: Array) -> CVCIError:
    culprits = np.array(data.names)[aliased].tolist()
    cause = f"{listing(culprits)} depends on other columns" if culprits else "no term moves it"
    return Message(
        "The effect is not identified in {source}: {cause}. Remove from {formula_obs} a covariate "
        "or interaction that occurs in one arm only, and check that both arms have complete rows."
    ).error(source=data.source, cause=cause)


def _no_minimum(data: ObservationalRows, criterion: Criterion, moves: Array) -> NoMinimumError:
    first = int(data.has_intercept and len(moves) > 1)
    column = first + int(np.abs(moves[first:]).argmax())
    if criterion.has_identity_link:
        text = (
            "The fit of {source} with the loss {name} did not converge. Check that the loss is "
            "smooth and convex, and that its scale suits the outcome's units."
        )
    elif data.involves_treatment[column]:
        text = (
            "The {name} fit of {source} is separated by {term!r}: an arm, borrowed or not, has no "
            "events or only events there. Leave out {family}; least squares estimates the same "
            "difference in means."
        )
    else:
        text = (
            "The {name} fit of {source} did not converge: the coefficient of {term!r} grows "
            "without bound, a sign of separation. Remove that term, merge its rare levels, or "
            "pass {loss=losses.Ridge(alpha)}."
        )
    fields = {"source": data.source, "name": criterion.name, "term": data.names[column]}
    return NoMinimumError(phrase(text, **fields))
