"""Scenarios, and the paper's two artificial ones."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from cvcistats._core.errors import CVCIError
from cvcistats._core.limits import MOST_COLUMNS, MOST_SIMULATED_ROWS, check_count
from cvcistats._core.running import Rng, seed_from
from cvcistats._design.formulas.formula import Scope
from cvcistats._design.spec import ModelSpec

_EXP_SHARE = 0.5
_OBS_SHARE = 0.2


@dataclass(frozen=True)
class Recipe:
    """How a scenario's data are analysed."""

    spec: ModelSpec
    scope: Scope
    copied_arm: bool | None = None  # an arm of data_obs that pooling must not count twice


@dataclass(frozen=True)
class Scenario(ABC):
    """A way to draw an experiment and observational data with a known effect.

    Make one with `no_covariates`, `linear` or `semi_synthetic`.

    Attributes
    ----------
    n_exp, n_obs : int
        The rows of each source.
    bias : float
        The observational effect minus the true one.

    Examples
    --------
    >>> from cvcistats import cvci, simulate
    >>> scenario = simulate.linear(n_exp=200, bias=2)
    >>> res = cvci(scenario.formula_obs, scenario.formula_exp, *scenario.draw(), n_boot=0)
    >>> res.weight < 0.1
    True
    """

    n_exp: int
    n_obs: int
    bias: float

    def __post_init__(self) -> None:
        check_count("n_exp", self.n_exp, 4, MOST_SIMULATED_ROWS)
        check_count("n_obs", self.n_obs, 4, MOST_SIMULATED_ROWS)
        _check_number("bias", self.bias)

    @property
    @abstractmethod
    def effect(self) -> float:
        """The true effect."""

    @property
    def formula_obs(self) -> str:
        """The observational formula that the runs are fitted with."""
        return str(self._recipe.spec.formula_obs)

    @property
    def formula_exp(self) -> str:
        """The experimental formula that the runs are fitted with."""
        return str(self._recipe.spec.formula_exp)

    def draw(self, rng: Rng = 0) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Draw one pair of data sets.

        Parameters
        ----------
        rng : int, numpy Generator or None, default 0
            The seed. The same one gives the same data, and None draws a fresh one.

        Returns
        -------
        data_exp, data_obs : DataFrame
            The simulated experiment and the simulated observational data.
        """
        return self._stack(np.random.default_rng(seed_from(rng)), 1)

    @property
    @abstractmethod
    def _recipe(self) -> Recipe: ...

    @abstractmethod
    def _stack(self, rng: np.random.Generator, n_runs: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return several runs, one below the other, each with its arms in the same rows."""


def _check_number(keyword: str, value: object, is_positive: bool = False) -> None:
    if not (
        isinstance(value, Real) and math.isfinite(value) and (not is_positive or not value <= 0)
    ):
        kind = "a positive" if is_positive else "a finite"
        raise CVCIError(f"{keyword} must be {kind} number, not {value!r}.")


@dataclass(frozen=True)
class _Normal(Scenario):
    _effect: float
    _noise: float

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_number("effect", self._effect)
        _check_number("noise", self._noise, is_positive=True)

    @property
    def effect(self) -> float:
        return self._effect


@dataclass(frozen=True)
class _NoCovariates(_Normal):
    @property
    def _recipe(self) -> Recipe:
        return Recipe(ModelSpec(formula_obs="y ~ 1", formula_exp="y ~ 1"), {})

    def _stack(self, rng: np.random.Generator, n_runs: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        exp = rng.normal(self.effect, self._noise, n_runs * self.n_exp)
        obs = rng.normal(self.effect + self.bias, self._noise, n_runs * self.n_obs)
        return pd.DataFrame({"y": exp}), pd.DataFrame({"y": obs})


@dataclass(frozen=True)
class _Linear(_Normal):
    _covariates: tuple[str, ...]
    _same_coefficients: bool

    @property
    def _recipe(self) -> Recipe:
        formula = " + ".join(["y ~ treat", *self._covariates])
        return Recipe(ModelSpec(formula_obs=formula, formula_exp=formula), {})

    def _stack(self, rng: np.random.Generator, n_runs: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        slopes = rng.normal(size=(2, len(self._covariates), n_runs, 1))
        frames = []
        for n_rows, share, effect, slope in (
            (self.n_exp, _EXP_SHARE, self.effect, slopes[0]),
            (self.n_obs, _OBS_SHARE, self.effect + self.bias, slopes[1 - self._same_coefficients]),
        ):
            treat = np.tile(np.arange(n_rows) < round(share * n_rows), n_runs).astype(np.int64)
            covariates = rng.normal(size=(len(self._covariates), n_runs, n_rows))
            y = (slope * covariates).sum(axis=0).ravel() + effect * treat
            y += rng.normal(0, self._noise, len(y))
            columns = dict(zip(self._covariates, map(np.ravel, covariates), strict=True))
            frames.append(pd.DataFrame({"y": y, "treat": treat, **columns}, copy=False))
        return frames[0], frames[1]


def no_covariates(
    n_exp: int = 100,
    n_obs: int = 5000,
    bias: float = 0.0,
    *,
    effect: float = 0.5,
    noise: float = 1.0,
) -> Scenario:
    """Return the paper's first design: normal outcomes, whose mean ``y ~ 1`` estimates.

    Parameters
    ----------
    n_exp, n_obs : int, default 100 and 5000
        The rows of each source.
    bias : float, default 0
        What is added to the observational mean.
    effect : float, default 0.5
        The true mean.
    noise : float, default 1
        The outcome's standard deviation.

    Returns
    -------
    Scenario
        Its data have the one column `y`.

    Examples
    --------
    >>> from cvcistats import simulate
    >>> [frame.shape for frame in simulate.no_covariates(100, 200).draw()]
    [(100, 1), (200, 1)]
    """
    return _NoCovariates(n_exp, n_obs, bias, effect, noise)


def linear(
    n_exp: int = 50,
    n_obs: int = 500,
    bias: float = 0.0,
    *,
    effect: float = 0.5,
    noise: float = 1.0,
    n_covariates: int = 5,
    same_coefficients: bool = False,
) -> Scenario:
    """Return the paper's linear design, with standard normal covariates and coefficients.

    Each run draws new coefficients. Half of the experiment and a fifth of the
    observational rows are treated, to the nearest row, where the paper tosses a coin for each row.

    Parameters
    ----------
    n_exp, n_obs : int, default 50 and 500
        The rows of each source.
    bias : float, default 0
        What is added to the observational effect.
    effect : float, default 0.5
        The true effect.
    noise : float, default 1
        The residual standard deviation.
    n_covariates : int, default 5
        The number of covariates, which are named `x1`, `x2`, and so on.
    same_coefficients : bool, default False
        Whether the sources share the covariates' coefficients. Only pooling is affected.

    Returns
    -------
    Scenario
        Its data have the columns `y`, `treat` and the covariates.

    Examples
    --------
    >>> from cvcistats import simulate
    >>> simulate.linear(n_covariates=2).formula_obs
    'y ~ treat + x1 + x2'
    """
    count = check_count("n_covariates", n_covariates, 0, MOST_COLUMNS - 2)
    names = tuple(f"x{number}" for number in range(1, count + 1))
    return _Linear(n_exp, n_obs, bias, effect, noise, names, bool(same_coefficients))
