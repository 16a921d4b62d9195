"""Binary and survival outcomes, as the effect and the spreads that a plan takes."""

import math
from typing import Any

import numpy as np

from cvcistats._core.errors import check_choice
from cvcistats._core.measures import MEASURES
from cvcistats._inference.planned_arms import BinaryArm, Spreads, SurvivalArm
from cvcistats.planning._checks import checked_number


def binary(p_treated: float, p_control: float, measure: str = "difference") -> dict[str, Any]:
    """Return the `effect` and `sd` of a binary outcome, to pass on with ``**``.

    Parameters
    ----------
    p_treated, p_control : float
        The arms' true risks.
    measure : {"difference", "ratio", "odds_ratio"}, default "difference"
        As for `cvci`. For a ratio, `effect` is its logarithm, and so is `max_bias`.

    Returns
    -------
    dict
        The keys `effect` and `sd`. Pass `sd` on as it is: it also remembers the risks, so that the
        plan can count whole events.

    Examples
    --------
    >>> from cvcistats import planning
    >>> planning.sample_size(**planning.binary(0.15, 0.3, "ratio"), alternative="smaller")
    246
    """
    check_choice("measure", measure, ["difference", "ratio", "odds_ratio"])
    chosen = MEASURES[measure]
    risks = (
        checked_number("p_treated", p_treated, 0, 1),
        checked_number("p_control", p_control, 0, 1),
    )
    sd = Spreads.of(*(BinaryArm(risk, measure) for risk in risks))
    return {"effect": float(chosen.effect(np.array(risks[::-1]))), "sd": sd}


def survival(hazard_ratio: float, p_event: float) -> dict[str, Any]:
    """Return the `effect` and `sd` of a hazard ratio, to pass on with ``**``.

    Parameters
    ----------
    hazard_ratio : float
        The true ratio, treated over controls. `effect` is its logarithm, and so is `max_bias`.
    p_event : float
        The share of controls who will have an event. That of the treated follows, if hazards are
        constant and patients enter at a steady rate for nine tenths of the trial.

    Returns
    -------
    dict
        The keys `effect` and `sd`. Pass `sd` on as it is: it also remembers the hazards, so that
        the plan can count whole events.

    Examples
    --------
    >>> from cvcistats import planning
    >>> planning.sample_size(**planning.survival(0.7, 0.6), alternative="smaller")
    463
    """
    effect = math.log(checked_number("hazard_ratio", hazard_ratio, 0))
    controls = SurvivalArm.with_risk(checked_number("p_event", p_event, 0, 1, has_most=True))
    return {"effect": effect, "sd": Spreads.of(controls.moved(effect), controls)}
