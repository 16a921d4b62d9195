"""A result that is known only from print."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, Self

import numpy as np
from scipy import special

from cvcistats._core.errors import CVCIError, Message, Note, check_choice, warn
from cvcistats._core.rows import Array
from cvcistats._design.fitted_models import read_coefficient

_LOPSIDED = 0.1  # the difference of an interval's two sides, over its width
_RUNAWAY = 50  # a standard error that a log ratio has only on its way to infinity


@dataclass(frozen=True)
class Published:
    """An estimate and its standard error, to pass to `combine`, or among the sources of `cvci`.

    It is taken as normal. Among the sources of `cvci` it is also taken as independent of the
    experiment, so it must not include the trial's own patients.

    Parameters
    ----------
    estimate, std_err : float
        For a ratio, an effect and its standard error are on the log scale. `from_interval`,
        `from_counts` and `from_result` work them out for you.
    of : {"effect", "control"}, default "effect"
        What was estimated: the effect, on the scale of `ate`, or the mean outcome of untreated
        people, such as a response rate. That is compared with the experiment's treated arm.
        Under an `offset` of log exposure it is their rate, for an exposure of 1.

    Examples
    --------
    >>> from cvcistats import Published, cvci, datasets
    >>> nsw, _ = datasets.load_lalonde()
    >>> res = cvci("re78 ~ treat + age", None, nsw, Published(1500, 300), n_boot=0)
    >>> round(res.ate_obs), res.ate_obs < res.ate < res.ate_exp
    (1500, True)
    """

    estimate: float
    """The estimate, or for a ratio its logarithm."""
    std_err: float
    """The standard error of `estimate`."""
    of: Literal["effect", "control"] = "effect"
    """What was estimated: "effect" or "control"."""
    # What its constructor knew: that it is a ratio's logarithm, its degrees of freedom, its size.
    # These have no annotations, so that the fields stay those that `Published` takes.
    _is_ratio = False
    _df = math.inf
    _n = math.nan

    def __post_init__(self) -> None:
        check_choice("of", self.of, ("effect", "control"))
        _check_numbers(estimate=self.estimate, std_err=self.std_err)
        if self.std_err <= 0:
            raise CVCIError(
                f"Published needs a positive std_err, not {self.std_err!r}. From a 95% interval, "
                "it is the width divided by 3.92."
            )

    @classmethod
    def from_interval(
        cls,
        estimate: float,
        lower: float,
        upper: float,
        *,
        level: float = 0.95,
        ratio: bool = False,
        of: Literal["effect", "control"] = "effect",
    ) -> Self:
        """Make one from an estimate and its confidence interval, as a paper prints them.

        Parameters
        ----------
        estimate, lower, upper : float
            The estimate and its limits. An interval that is far from symmetric on its scale gives
            a warning.
        level : float, default 0.95
            The level of the two-sided interval.
        ratio : bool, default False
            Whether the figures are a ratio's, such as a hazard ratio. Their logarithms are then
            taken, and the result cannot be combined with a difference.
        of : {"effect", "control"}, default "effect"
            As for `Published`.

        Returns
        -------
        Published
            The estimate, with the standard error that gives a normal interval of that width.

        Examples
        --------
        >>> from cvcistats import Published
        >>> round(Published.from_interval(0.7, 0.5, 0.98, ratio=True).std_err, 3)
        0.172
        """
        _check_numbers(estimate=estimate, lower=lower, upper=upper, level=level)
        if not 0 < level < 1:
            raise Message("{level=given} must lie between 0 and 1. For 95%, use 0.95.").error(
                given=level
            )
        if not (lower <= estimate <= upper and lower < upper):
            raise CVCIError(
                f"The interval from {lower:g} to {upper:g} does not enclose the estimate "
                f"{estimate:g}. The order is the estimate, the lower limit and the upper limit."
            )
        if ratio and (lower <= 0 or of == "control"):
            raise Message(
                "{ratio=True} needs an effect whose limits are positive. Give the ratio as it is "
                "printed, and not its logarithm or an arm's mean."
            ).error()
        figures = np.array([lower, estimate, upper], dtype=float)
        if doubt := _asymmetry_doubt(figures, ratio, of):
            warn(doubt.in_full)
        low, middle, high = (np.log(figures) if ratio else figures).tolist()
        std_err = (high - low) / float(-2 * special.ndtri((1 - level) / 2))
        return cls(middle, std_err, of)._knowing(ratio)

    @classmethod
    def from_counts(cls, events: int, n: int) -> Self:
        """Make a control arm's response rate from its counts.

        Parameters
        ----------
        events, n : int
            The patients with a response, and all patients. If none or all responded, the standard
            error is that of two more patients of each kind, since the usual one would be 0.

        Returns
        -------
        Published
            The rate, with ``of="control"``.

        Examples
        --------
        >>> from cvcistats import Published
        >>> Published.from_counts(20, 100)
        Published(estimate=0.2, std_err=0.04, of='control')
        """
        _check_numbers(events=events, n=n)
        if events % 1 or n % 1 or not 0 <= events <= n or n < 1:
            raise CVCIError(
                f"{events!r} events among {n!r} patients are impossible. Give two whole numbers: "
                "the patients with a response, and then all patients."
            )
        added = 0 if 0 < events < n else 2
        count, size = float(events) + added, float(n) + 2 * added
        std_err = math.sqrt(count * (size - count) / size) / size
        return cls(float(events / n), std_err, "control")._knowing(False, n=int(n))

    @classmethod
    def from_result(cls, result: Any, term: Any, *, ratio: bool = False) -> Self:
        """Make one from a coefficient of a fitted statsmodels, linearmodels or lifelines model.

        Parameters
        ----------
        result : fitted model
            The fit, which must have converged. If its own tests use Student's t, those degrees of
            freedom are kept.
        term : str
            The coefficient that is the treatment's effect.
        ratio : bool, default False
            Whether that coefficient is the logarithm of a ratio, as in a logistic or Cox model.

        Returns
        -------
        Published
            The coefficient and its standard error, as an effect.

        Examples
        --------
        >>> import statsmodels.formula.api as smf
        >>> from cvcistats import Published, datasets
        >>> fitted = smf.ols("re78 ~ treat", datasets.load_lalonde()[0]).fit()
        >>> round(Published.from_result(fitted, "treat").estimate)
        1794
        """
        estimate, std_err, df = read_coefficient(result, term)
        if ratio and std_err > _RUNAWAY:
            raise CVCIError(
                f"The log ratio of {term!r} has a standard error of {std_err:.3g}, so it has no "
                "finite estimate. That happens when an arm has no events. Use a difference."
            )
        return cls(estimate, std_err)._knowing(ratio, df)

    @property
    def _known(self) -> dict[str, Any]:
        """The arguments of `_knowing`, which a stored result keeps beside the fields."""
        return {"is_ratio": self._is_ratio, "df": self._df, "n": self._n}

    def _knowing(self, is_ratio: bool, df: float = math.inf, n: float = math.nan) -> Self:
        if not isinstance(is_ratio, bool | np.bool_):
            raise Message("{ratio} must be True or False, not {value!r}.").error(value=is_ratio)
        vars(self).update(_is_ratio=bool(is_ratio), _df=df, _n=n)
        return self


def _check_numbers(**numbers: object) -> None:
    for name, value in numbers.items():
        if isinstance(value, bool) or not (isinstance(value, Real) and math.isfinite(value)):
            raise CVCIError(f"Published needs a finite number as {name}, not {value!r}.")


def _asymmetry_doubt(figures: Array, is_ratio: bool, of: str) -> Note | None:
    """Return a doubt if the limits are lopsided by more than their rounding explains."""

    def lopsidedness(low: float, middle: float, high: float) -> float:
        return abs(low + high - 2 * middle) / (high - low)

    decimals = next((n for n in range(9) if (figures.round(n) == figures).all()), 9)
    scaled, slopes = (np.log(figures), 1 / figures) if is_ratio else (figures, np.ones(3))
    rounding = 0.5 * 10.0**-decimals * slopes @ [1, 2, 1] / np.ptp(scaled)
    found, may_be_ratio = lopsidedness(*scaled), not is_ratio and of == "effect"
    suits_ratio = may_be_ratio and figures[0] > 0 and lopsidedness(*np.log(figures)) < found / 3
    if found < _LOPSIDED or (found <= rounding and not suits_ratio):
        return None
    return Message(
        "The interval {low:g} to {high:g} is far from symmetric about {middle:g}{scale}, so its "
        "width gives a doubtful standard error.",
        "If these are a ratio's figures, pass {ratio=True}."
        if may_be_ratio
        else "Check the figures.",
    ).doubt(
        low=figures[0],
        middle=figures[1],
        high=figures[2],
        scale=" on the log scale" if is_ratio else "",
    )
