"""What a fit minimises: a loss for each row, a link to the outcome's scale, a penalty."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from statsmodels.genmod import families

from cvcistats._core.errors import Message
from cvcistats._core.phrases import argument
from cvcistats._core.rows import Array

_DIFFERENCE = 1e-5


@dataclass(frozen=True)
class Criterion:
    """Least squares with the identity link. Subclasses replace the loss or the link."""

    ridge: float = 0.0

    is_quadratic = True
    has_identity_link = True
    has_log_link = False

    @property
    def name(self) -> str:
        return "least squares"

    def value(self, y: Array, predictor: Array) -> Array:
        return np.asarray((predictor - y) ** 2)

    def derivatives(self, y: Array, predictor: Array) -> tuple[Array, Array]:
        """Return the loss's gradient and curvature in the linear predictor."""
        return 2 * (predictor - y), np.broadcast_to(2.0, predictor.shape)

    def mean(self, predictor: Array) -> Array:
        return predictor

    def mean_slope(self, predictor: Array) -> Array:
        return np.ones_like(predictor)

    def mean_curvature(self, predictor: Array) -> Array:
        """Return the mean's second derivative, which sets only the speed of convergence."""
        rise = self.mean_slope(predictor + _DIFFERENCE) - self.mean_slope(predictor - _DIFFERENCE)
        return np.asarray(rise / (2 * _DIFFERENCE))

    def start(self, typical_outcome: float) -> float:
        """Return a linear predictor to begin from."""
        return typical_outcome

    def check_outcome(self, y: Array, description: str) -> None:
        """Refuse outcomes that the loss is not defined for."""


@dataclass(frozen=True, kw_only=True)
class ResidualLoss(Criterion):
    """A loss from `cvcistats.losses`, or the user's own."""

    loss: Any  # with the methods of losses.Loss

    is_quadratic = False

    @property
    def name(self) -> str:
        has_repr = any("__repr__" in vars(kind) for kind in type(self.loss).__mro__[:-1])
        return repr(self.loss) if has_repr else type(self.loss).__name__

    def value(self, y: Array, predictor: Array) -> Array:
        return np.asarray(self.loss.value(y, predictor))

    def derivatives(self, y: Array, predictor: Array) -> tuple[Array, Array]:
        curvature = np.broadcast_to(self.loss.curvature(y, predictor), predictor.shape)
        return np.asarray(self.loss.gradient(y, predictor)), curvature

    def check_outcome(self, y: Array, description: str) -> None:
        """Compare the derivatives with differences, since a wrong one gives a quiet wrong fit."""
        y = y[:100]
        if len(y) < 10 or not y.std():
            return
        # Irrational spacing keeps clear of kinks.
        fitted = y.mean() + y.std() * np.sin(np.arange(1, len(y) + 1))
        step, given = _DIFFERENCE * y.std(), argument("loss", self.name)
        gradient, curvature = self.derivatives(y, fitted)
        for name, claimed, integral in (
            ("gradient", gradient, self.loss.value),
            ("curvature", curvature, self.loss.gradient),
        ):
            measured = (integral(y, fitted + step) - integral(y, fitted - step)) / (2 * step)
            slack = 0.01 * np.abs(measured).max() + 1e-5  # Huber's tails have a trace
            if not np.mean(np.abs(claimed - measured) <= slack) > 0.9:
                raise Message(
                    "The {name} of {given} does not match its value on {outcome}.",
                    "Each method must be the derivative of the one before, in `fitted`.",
                ).error(name=name, given=given, outcome=description)
        if (curvature < 0).any():
            raise Message("{given} has negative curvature.", "It must be convex.").error(
                given=given
            )


@dataclass(frozen=True, kw_only=True)
class Deviance(Criterion):
    """The unit deviance of a statsmodels GLM family."""

    family: Any

    is_quadratic = False

    @property
    def has_identity_link(self) -> bool:  # type: ignore[override]
        return isinstance(self.family.link, families.links.Identity)

    @property
    def has_log_link(self) -> bool:  # type: ignore[override]
        return isinstance(self.family.link, families.links.Log)

    @property
    def is_binomial(self) -> bool:
        return isinstance(self.family, families.Binomial)

    @property
    def has_events(self) -> bool:
        return isinstance(self.family, families.Binomial | families.Poisson)

    @property
    def name(self) -> str:
        return f"{type(self.family).__name__}({type(self.family.link).__name__})"

    def value(self, y: Array, predictor: Array) -> Array:
        return np.asarray(self.family.resid_dev(y, self.mean(predictor)) ** 2)

    def derivatives(self, y: Array, predictor: Array) -> tuple[Array, Array]:
        if (type(self.family), type(self.family.link)) in _CANONICAL:
            mean = self.mean(predictor)
            return 2 * (mean - y), 2 * self.family.variance(mean)
        # The observed curvature: Fisher scoring can diverge when the effect is held far from the
        # data's own. The floor covers the families whose deviance is not convex.
        above, _ = self._score(y, predictor + _DIFFERENCE)
        below, _ = self._score(y, predictor - _DIFFERENCE)
        gradient, expected = self._score(y, predictor)
        return gradient, np.maximum((above - below) / (2 * _DIFFERENCE), 1e-3 * expected)

    def _score(self, y: Array, predictor: Array) -> tuple[Array, Array]:
        mean, slope = self.mean(predictor), self.mean_slope(predictor)
        ratio = 2 * slope / self.family.variance(mean)
        return ratio * (mean - y), ratio * slope

    def mean(self, predictor: Array) -> Array:
        return np.asarray(self.family.link.inverse(predictor))

    def mean_slope(self, predictor: Array) -> Array:
        if self.has_identity_link:
            return np.ones_like(predictor)
        return np.asarray(self.family.link.inverse_deriv(predictor))

    def start(self, typical_outcome: float) -> float:
        if self.has_identity_link:
            return typical_outcome
        inside = np.clip(typical_outcome, 1e-3, 1 - 1e-3 if self.is_binomial else np.inf)
        return float(self.family.link(inside))

    def check_outcome(self, y: Array, description: str) -> None:
        if self.is_binomial:
            outside, allowed = (y < 0) | (y > 1), "from 0 to 1"
        elif isinstance(self.family, families.Gamma | families.InverseGaussian):
            outside, allowed = y <= 0, "above 0"
        elif isinstance(self.family, families.Gaussian):
            return
        else:
            outside, allowed = y < 0, "of 0 or more"
        if outside.any():
            raise Message(
                "{outcome} has the value {found:g}, but {given} needs values {allowed}.",
                "Recode the outcome or choose another family.",
            ).error(
                outcome=description,
                found=y[outside][0],
                given=argument("family", self.name),
                allowed=allowed,
            )


_CANONICAL = {
    (families.Binomial, families.links.Logit),
    (families.Poisson, families.links.Log),
    (families.Gaussian, families.links.Identity),
}


def logistic() -> Deviance:
    return Deviance(family=families.Binomial())
