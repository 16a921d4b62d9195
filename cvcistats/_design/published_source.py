"""A published result as one of a study's sources."""

from dataclasses import dataclass

import numpy as np

from cvcistats._core.errors import Message
from cvcistats._core.measures import MEASURES
from cvcistats._core.rows import Rows, is_binary
from cvcistats._core.survival import Times
from cvcistats._design.experiment import Experiment
from cvcistats._design.published import Published


@dataclass(frozen=True, kw_only=True)
class PublishedSource:
    name: str
    result: Published
    n_shared: int  # the experiment's treated rows, if a control mean is compared with them

    n_keys = n_parameters = 1
    has_coefficients = False

    @classmethod
    def of(cls, name: str, result: Published, exp: Rows) -> "PublishedSource":
        is_compared = result.of == "control" and not exp.treated.all()
        n_shared = np.count_nonzero(exp.treated & exp.is_observed) if is_compared else 0
        return cls(name=name, result=result, n_shared=int(n_shared))


def check_published(result: Published, source: str, exp: Experiment) -> None:
    """Refuse what no such outcome could give, as a percentage in place of a share."""
    measure, horizon = exp.reader.measure, exp.reader.horizon
    if result._is_ratio and not measure.is_ratio:
        raise Message(
            "{source} is a ratio, but the experiment's effect is a difference. Choose the same "
            "ratio as the {measure}, or give a published difference."
        ).error(source=source)
    is_share = is_binary(exp.rows.outcome) and not (exp.reader.has_exposure or measure.needs_times)
    if not (np.isnan(result._n) or is_share or measure is MEASURES["incidence"]):
        raise Message(
            "{source} is a share of patients with an event, but the experiment compares another "
            "kind of figure. Give the controls' figure of that kind, with its standard error."
        ).error(source=source)
    if result.of == "control" and not measure.link.lowest < result.estimate < measure.link.highest:
        raise Message(
            "The published control mean of {source}, {value:g}, is outside the range of this "
            "{measure}. {remedy}"
        ).error(
            source=source,
            value=result.estimate,
            remedy="Use a difference."
            if result.estimate in (0, 1)
            else "Give the mean itself, such as a risk, and not its logarithm.",
        )
    if result.of == "effect" and (measure.is_joint or not measure.is_linear):
        return
    if measure.from_times is not None:
        # The largest figure is that of someone who outlives the horizon, or who dies at once.
        ends = Times(np.array([np.inf, 0]), np.array([False, True]), np.ones(2))
        most = max(measure.from_times(ends[x], horizon)[0] for x in np.eye(2, dtype=bool))
    elif is_share:
        most = 1
    else:
        return
    least = -most if result.of == "effect" else 0
    if not least <= result.estimate <= most:
        raise Message(
            "The published estimate of {source} is {value:g}, but for this outcome it must lie "
            "from {least:g} to {most:g}. Give it and its std_err in the outcome's units, and a "
            "percentage as a share."
        ).error(source=source, value=result.estimate, least=least, most=most)
