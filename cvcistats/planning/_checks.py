"""Check the keywords that the planning functions share."""

import math
from numbers import Real
from typing import Literal, cast, get_args

import numpy as np

from cvcistats._core.errors import CVCIError, check_choice
from cvcistats._fitting.options import check_alpha
from cvcistats._inference.capped import check_cap
from cvcistats._inference.operating import PlannedTrial
from cvcistats._inference.planned_arms import Spreads
from cvcistats._inference.robust import Alternative, check_alternative

External = Literal["controls", "both"]
FEWEST_ROWS = 4


def checked_trial(
    *,
    effect: object,
    sd: object,
    n_exp: object,
    n_obs: object,
    external: External,
    share_treated: object,
    r2: object,
    max_bias: object,
    max_alpha: float | None,
    alpha: float,
    alternative: Alternative,
) -> PlannedTrial:
    check_choice("external", external, get_args(External))
    check_alternative(alternative)
    check_alpha(alpha)
    if alternative != "two-sided" and alpha >= 0.5:
        raise CVCIError(f"A one-sided alpha must be below 0.5, not {alpha!r}.")
    if max_bias is not None and not (isinstance(max_bias, Real) and max_bias == math.inf):
        checked_number("max_bias", max_bias, 0, has_least=True)
    check_cap(max_alpha, alpha, has_bound=max_bias is not None)
    return PlannedTrial(
        effect=checked_number("effect", effect),
        sd=_spreads(sd),
        n_exp=checked_number("n_exp", n_exp, FEWEST_ROWS, has_least=True),
        n_obs=checked_number("n_obs", n_obs, 0, has_least=True),
        external=external,
        share_treated=checked_number("share_treated", share_treated, 0, 1),
        r2=checked_number("r2", r2, 0, 1, has_least=True),
        max_bias=cast(float | None, max_bias),
        max_alpha=max_alpha,
        alpha=alpha,
        alternative=alternative,
    )


def _spreads(sd: object) -> tuple[float, float]:
    if isinstance(sd, Spreads):
        return sd
    values = np.asarray(sd, dtype=object)
    if values.shape not in ((), (2,)):
        raise CVCIError(
            f"sd must be a number, or a pair for the treated and the controls, not {sd!r}."
        )
    treated, controls = (checked_number("sd", x, 0) for x in np.broadcast_to(values, 2))
    return treated, controls


def checked_number(
    keyword: str,
    value: object,
    least: float = -math.inf,
    most: float = math.inf,
    has_least: bool = False,
    has_most: bool = False,
) -> float:
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if (
            least < number < most
            or (has_least and number == least)
            or (has_most and number == most)
        ):
            return number
    limits = []
    if least > -math.inf:
        limits.append(f"{'of at least' if has_least else 'above'} {least:g}")
    if most < math.inf:
        limits.append(f"{'at most' if has_most else 'below'} {most:g}")
    raise CVCIError(
        f"{keyword} must be a finite number {' and '.join(limits)}".strip() + f", not {value!r}."
    )
