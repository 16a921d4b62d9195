"""Measures, which turn the arms' mean outcomes into an effect. A new one is an entry in MEASURES.

Arm means have the arms on their last axis: control, then treated. A study without a treatment has
one arm, and its effect is that arm's mean.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from cvcistats._core import survival
from cvcistats._core.censoring_weights import CensoringWeights
from cvcistats._core.cox import cox_outcomes
from cvcistats._core.errors import Message
from cvcistats._core.phrases import argument
from cvcistats._core.survival import Flags, Floats, Outcome, Times


def _signs(means: Floats) -> Floats:
    return np.array([-1.0, 1.0])[-means.shape[-1] :]


@dataclass(frozen=True)
class Link:
    """A function g of an arm's mean, with its derivatives, defined strictly between two limits."""

    value: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats]
    curvature: Callable[[Floats], Floats]
    lowest: float = -np.inf
    highest: float = np.inf
    is_identity: bool = False


_IDENTITY = Link(np.asarray, np.ones_like, np.zeros_like, is_identity=True)
_LOG = Link(np.log, np.reciprocal, lambda mean: -1 / mean**2, lowest=0)
_LOGIT = Link(
    special.logit,
    lambda mean: 1 / (mean * (1 - mean)),
    lambda mean: (2 * mean - 1) / (mean * (1 - mean)) ** 2,
    lowest=0,
    highest=1,
)


@dataclass(frozen=True, kw_only=True)
class Measure:
    """The effect g(treated mean) - g(control mean)."""

    # What reports call it, for an outcome that is "binary", a "count", one with "competing" risks,
    # or "any" other. Every measure has the last.
    labels: Mapping[str, str]
    link: Link = _IDENTITY
    is_ratio: bool = False  # whether reports show the effect's exponential
    # For times to an event: the outcome of a row that is not censored, whose mean is compared
    uncensored: Outcome | None = None
    # Or else the outcomes, if the effect is a model of both arms at once. It has no coefficients.
    from_both_arms: Callable[[Times, Flags, CensoringWeights], Floats | None] | None = None
    allows_competing: bool = False  # whether it has a meaning under competing risks

    @property
    def is_linear(self) -> bool:
        return self.link.is_identity

    @property
    def from_times(self) -> Callable[[Times, float | None], Floats] | None:
        """The function that gives one arm's outcomes, from its times and the horizon."""
        if self.uncensored is None:
            return survival.martingale_residuals if self.is_joint else None
        return partial(survival.pseudo_values, outcome=self.uncensored)

    @property
    def needs_times(self) -> bool:
        """Whether the outcome must be Surv(time, event)."""
        return self.from_times is not None

    @property
    def is_joint(self) -> bool:
        """Whether it comes from a model of both arms, and so is no mean over rows."""
        return self.from_both_arms is not None

    def effect(self, means: Floats) -> Floats:
        """Return the effect of these arm means, or NaN where g is not defined."""
        if self.is_linear:
            return np.asarray(means @ _signs(means))
        return np.asarray(self.link.value(self._defined(means)) @ _signs(means))

    def gradient(self, means: Floats) -> Floats:
        """Return the effect's derivative in each arm's mean."""
        return np.asarray(self.link.slope(self._defined(means)) * _signs(means))

    def curvature(self, means: Floats) -> Floats:
        """Return the effect's second derivative in each arm's mean."""
        return np.asarray(self.link.curvature(self._defined(means)) * _signs(means))

    def linearised(self, means: Floats, about: Floats) -> Floats:
        """Return the effect to first order, which exists even where g does not, as at log 0."""
        if self.is_linear:
            return self.effect(means)
        steps = np.einsum("...a,...a", self.gradient(about), means - about)
        return np.asarray(self.effect(about) + steps)

    def check_arm(self, mean: float, scale: float, arm: str) -> None:
        """Refuse an arm whose mean outcome leaves the effect undefined, but for rounding."""
        lowest, highest = self.link.lowest, self.link.highest
        mean = next((x for x in (lowest, highest) if abs(mean - x) < 1e-10 * abs(scale)), mean)
        if lowest < mean < highest:
            return
        fault = {lowest: "has no events", highest: "has only events"}.get(
            mean, f"has the mean outcome {mean:.4g}"
        )
        allowed = "positive" if highest == np.inf else f"between {lowest:g} and {highest:g}"
        other = argument("measure", f'"{default_measure(self.needs_times)}"')
        raise Message(
            "{arm} {fault}, and a ratio of this kind needs means that are {allowed}. Use {other}."
        ).error(arm=arm, fault=fault, allowed=allowed, other=other)

    def _defined(self, means: Floats) -> Floats:
        return np.where((means > self.link.lowest) & (means < self.link.highest), means, np.nan)


MEASURES = {
    "difference": Measure(
        labels={"binary": "risk difference", "any": "difference in mean outcome"}
    ),
    "ratio": Measure(
        labels={"binary": "risk ratio", "count": "rate ratio", "any": "mean ratio"},
        link=_LOG,
        is_ratio=True,
    ),
    "odds_ratio": Measure(labels={"any": "odds ratio"}, link=_LOGIT, is_ratio=True),
    "rmst": Measure(
        labels={"any": "difference in restricted mean survival time"},
        uncensored=survival.time_survived,
    ),
    "rmst_ratio": Measure(
        labels={"any": "ratio of restricted mean survival times"},
        link=_LOG,
        is_ratio=True,
        uncensored=survival.time_survived,
    ),
    "survival": Measure(labels={"any": "difference in survival"}, uncensored=survival.has_survived),
    "incidence": Measure(
        labels={"any": "difference in cumulative incidence"},
        uncensored=survival.had_event,
        allows_competing=True,
    ),
    "time_lost": Measure(
        labels={"any": "difference in restricted mean time lost"},
        uncensored=survival.time_lost,
        allows_competing=True,
    ),
    "hazard_ratio": Measure(
        labels={"competing": "cause-specific hazard ratio", "any": "hazard ratio"},
        is_ratio=True,
        from_both_arms=cox_outcomes,
        allows_competing=True,
    ),
}
DIFFERENCE = MEASURES["difference"]


def default_measure(is_survival: bool, has_competing: bool = False) -> str:
    if has_competing:
        return "incidence"
    return "rmst" if is_survival else "difference"
