"""Observational losses other than least squares, for ``cvci(..., loss=...)``.

A loss changes the observational fit only. The experiment still decides how much is borrowed, so a
loss that aims at something other than the mean (Huber's, on a skewed outcome) counts as bias.
"""

import math
import numbers
import typing
from dataclasses import dataclass

import numpy as np

from cvcistats._core import errors as _errors
from cvcistats._core import rows as _rows

__all__ = ["Huber", "Loss", "Lp", "Ridge"]


def __dir__() -> list[str]:
    return __all__


@typing.runtime_checkable
class Loss(typing.Protocol):
    """The protocol for a loss of your own: three methods, no base class.

    Each takes arrays of outcomes `y` and fitted values `fitted`, and returns one number a row. The
    loss must be convex in `fitted`. The derivatives are checked against `value` before use.

    Examples
    --------
    >>> import numpy as np
    >>> from cvcistats import cvci, datasets
    >>> class PseudoHuber:
    ...     def value(self, y, fitted):
    ...         return 2 * 5000 * (np.hypot(5000, fitted - y) - 5000)
    ...     def gradient(self, y, fitted):
    ...         return 2 * 5000 * (fitted - y) / np.hypot(5000, fitted - y)
    ...     def curvature(self, y, fitted):
    ...         return 2 * (5000 / np.hypot(5000, fitted - y)) ** 3
    >>> nsw, psid = datasets.load_lalonde()
    >>> res = cvci("re78 ~ treat + re75", None, nsw, psid, loss=PseudoHuber(), n_boot=0)
    >>> res.ate_obs < res.ate < res.ate_exp
    True
    """

    def value(self, y: _rows.Array, fitted: _rows.Array) -> _rows.Array:
        """Return the loss of each row.

        Parameters
        ----------
        y, fitted : ndarray
            The outcomes and their fitted values.

        Returns
        -------
        ndarray
            One number for each row.
        """

    def gradient(self, y: _rows.Array, fitted: _rows.Array) -> _rows.Array:
        """Return the loss's first derivative in `fitted`.

        Parameters
        ----------
        y, fitted : ndarray
            The outcomes and their fitted values.

        Returns
        -------
        ndarray
            One number for each row.
        """

    def curvature(self, y: _rows.Array, fitted: _rows.Array) -> _rows.Array:
        """Return the loss's second derivative in `fitted`.

        Parameters
        ----------
        y, fitted : ndarray
            The outcomes and their fitted values.

        Returns
        -------
        ndarray
            One number for each row.
        """


@dataclass(frozen=True)
class Ridge:
    """Add ``alpha * sum(variance_j * coefficient_j ** 2)`` to the mean squared error or deviance.

    The variances make the penalty blind to the covariates' units. The intercept and every term
    that involves the treatment go unpenalised. This is the one loss that combines with `family`.

    Parameters
    ----------
    alpha : float
        The strength, 0 or more. With uncorrelated covariates, 1 halves each least-squares
        coefficient.

    Examples
    --------
    >>> from cvcistats import cvci, datasets, losses
    >>> nsw, psid = datasets.load_lalonde()
    >>> res = cvci("re78 ~ treat + re75", None, nsw, psid, loss=losses.Ridge(0.1), n_boot=0)
    >>> res.ate_obs < res.ate < res.ate_exp
    True
    """

    alpha: float

    def __post_init__(self) -> None:
        _require(self.alpha, lambda alpha: alpha >= 0, "Ridge needs an alpha of 0 or more")


@dataclass(frozen=True)
class Lp:
    """The loss ``abs(y - fitted) ** p / p``.

    Parameters
    ----------
    p : float
        The power, at least 2. Below that the curvature is unbounded; `Huber` discounts outliers.

    Examples
    --------
    >>> import numpy as np
    >>> from cvcistats import losses
    >>> losses.Lp(3).value(np.array([3.0]), np.array([0.0]))
    array([9.])
    """

    p: float

    def __post_init__(self) -> None:
        _require(self.p, lambda p: p >= 2, "Lp needs p of 2 or more (Huber discounts outliers)")

    def value(self, y: _rows.Array, fitted: _rows.Array) -> _rows.Array:
        """Return the loss of each row."""
        return np.asarray(np.abs(fitted - y) ** self.p / self.p)

    def gradient(self, y: _rows.Array, fitted: _rows.Array) -> _rows.Array:
        """Return the loss's first derivative in `fitted`."""
        return np.asarray(np.abs(fitted - y) ** (self.p - 2) * (fitted - y))

    def curvature(self, y: _rows.Array, fitted: _rows.Array) -> _rows.Array:
        """Return the loss's second derivative in `fitted`."""
        return np.asarray(np.abs(fitted - y) ** (self.p - 2) * (self.p - 1))


@dataclass(frozen=True)
class Huber:
    """Squared error for residuals up to `threshold`, growing linearly beyond it.

    Parameters
    ----------
    threshold : float
        Where the loss turns linear, in the outcome's units. The usual choice is 1.345 times a
        robust standard deviation of the residuals, such as the `scale` of statsmodels' RLM.

    Examples
    --------
    >>> import numpy as np
    >>> from cvcistats import losses
    >>> losses.Huber(2).value(np.array([1.0, 10.0]), np.zeros(2))
    array([ 1., 36.])
    """

    threshold: float

    def __post_init__(self) -> None:
        _require(self.threshold, lambda size: size > 0, "Huber needs a positive threshold")

    def value(self, y: _rows.Array, fitted: _rows.Array) -> _rows.Array:
        """Return the loss of each row."""
        size = np.abs(fitted - y)
        capped = np.minimum(size, self.threshold)
        return np.asarray(capped * (2 * size - capped))

    def gradient(self, y: _rows.Array, fitted: _rows.Array) -> _rows.Array:
        """Return the loss's first derivative in `fitted`."""
        return np.asarray(2 * np.clip(fitted - y, -self.threshold, self.threshold))

    def curvature(self, y: _rows.Array, fitted: _rows.Array) -> _rows.Array:
        """Return the loss's second derivative in `fitted`."""
        # A trace of curvature in the tails keeps Newton's step defined.
        return np.where(np.abs(fitted - y) <= self.threshold, 2.0, 2e-6)


def _require(number: object, holds: typing.Callable[[float], bool], rule: str) -> None:
    if not (isinstance(number, numbers.Real) and math.isfinite(number) and holds(float(number))):
        raise _errors.CVCIError(f"{rule}, not {number!r}.")
