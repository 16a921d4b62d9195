"""Times to an event as outcomes whose arm means give a survival measure. Each costs one sort."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Places = NDArray[np.intp]

ROUNDING = float(np.sqrt(np.finfo(float).eps))  # as in R's aeqSurv
SINGLE_PRECISION_ROUNDING = 2e-6
_WIDEST_RUN = 10  # in tolerances; a longer chain is of times that are dense, not rounded


@dataclass(frozen=True)
class Times:
    """How each row's follow-up ended. A row with neither kind of event is censored."""

    time: Floats  # (n,)
    event: Flags
    weights: Floats
    competing: Flags | None = None  # whether it ended in another event, which rules this one out

    def __getitem__(self, rows: Flags | Places | slice) -> "Times":
        if not isinstance(rows, slice) and rows.dtype == bool:
            rows = np.flatnonzero(rows)  # a mask would be scanned for each array
        competing = None if self.competing is None else self.competing[rows]
        return Times(self.time[rows], self.event[rows], self.weights[rows], competing)

    @property
    def any_event(self) -> Flags:
        return self.event if self.competing is None else self.event | self.competing

    @property
    def known_until(self) -> float:
        """The time up to which the curve is known, which is for ever once it has reached 0."""
        end = self.time.max()
        return np.inf if self.any_event[self.time == end].all() else float(end)

    def up_to(self, horizon: float | None) -> "Times":
        if horizon is None:
            return self
        is_seen = self.time <= horizon
        competing = None if self.competing is None else self.competing & is_seen
        return Times(np.minimum(self.time, horizon), self.event & is_seen, self.weights, competing)

    def dropouts(self, horizon: float | None) -> Flags:
        """Return which rows were censored before the horizon, so that their outcome is unknown."""
        return ~self.any_event & (self.time < (horizon or np.inf))

    def tied(self, horizon: float | None, rounding: float) -> "Times":
        """Return these rows with times made equal where they differ by this share or less.

        As in R's aeqSurv, a run of such times takes its first. One at 0 or the horizon takes that.
        """
        fixed = [0.0, horizon or 0.0]
        distinct = np.unique(np.append(self.time, fixed))
        # R scales by the mean, under which one code such as 1e12 for "never" would tie all others.
        tolerances = rounding * np.maximum(distinct, distinct[len(distinct) // 2])
        is_close = np.concatenate([[False], np.diff(distinct) <= tolerances[1:], [False]])
        starts, ends = np.flatnonzero(is_close[1:] != is_close[:-1]).reshape(-1, 2).T
        firsts, lasts = distinct[starts], distinct[ends]
        is_narrow = lasts - firsts <= _WIDEST_RUN * tolerances[ends]
        if not is_narrow.any():
            return self
        firsts, lasts = firsts[is_narrow], lasts[is_narrow]
        values = firsts.copy()
        for value in fixed:
            values[(firsts <= value) & (value <= lasts)] = value
        run = np.searchsorted(firsts, self.time, side="right") - 1
        is_in_run = (run >= 0) & (self.time <= lasts[run])
        return replace(self, time=np.where(is_in_run, values[run], self.time))


# A row's outcome if it is not censored, from its time and event up to the horizon, and the horizon
Outcome = Callable[[Floats, Flags, float], Floats]


def time_survived(time: Floats, event: Flags, horizon: float) -> Floats:
    return time


def has_survived(time: Floats, event: Flags, horizon: float) -> Floats:
    return np.where(event, 0.0, 1.0)


def time_lost(time: Floats, event: Flags, horizon: float) -> Floats:
    return (horizon - time) * event


def had_event(time: Floats, event: Flags, horizon: float) -> Floats:
    return event.astype(float)


def survivors_outcome(outcome: Outcome, horizon: float) -> float:
    """Return the outcome of a row that reaches the horizon without any event."""
    return float(outcome(np.array([horizon], float), np.array([False]), horizon)[0])


def totals(place: Places, values: Floats, size: int) -> Floats:
    """Return the sum of the values in each place."""
    return np.bincount(place, values, size).astype(float, copy=False)


def from_here_on(values: Floats) -> Floats:
    """Return the sum of each entry and all later ones, along the first axis."""
    return values[::-1].cumsum(axis=0)[::-1]


def divided(numerator: Floats, denominator: Floats) -> Floats:
    """Return the ratio, or 0 where nobody is left to divide by."""
    return np.divide(numerator, denominator, out=np.zeros_like(numerator), where=denominator > 0)


@dataclass(frozen=True)
class Curve:
    """Kaplan and Meier's estimate of the chance to be free of any event."""

    time: Floats  # (m,) the distinct times
    place: Places  # (n,) each row's among them
    survival: Floats  # (m,) just after each
    # (m,) the probability that a unit of weight stands for, if it has an event at that time
    worth: Floats

    @classmethod
    def of(cls, times: Times) -> "Curve":
        distinct, place = np.unique(times.time, return_inverse=True)
        at_risk = from_here_on(totals(place, times.weights, len(distinct)))
        events = totals(place, times.weights * times.any_event, len(distinct))
        survival = np.cumprod(1 - divided(events, at_risk), dtype=float)
        return cls(distinct, place, survival, divided(np.append(1, survival[:-1]), at_risk))

    def jumps(self, values: Floats) -> Floats:
        """Return what the events add to a mean at each time, given their weighted outcomes (n,)."""
        return self.worth * totals(self.place, values, len(self.time))


def pseudo_values(times: Times, horizon: float | None, outcome: Outcome) -> Floats:
    """Return values whose mean is exactly the Kaplan-Meier or Aalen-Johansen mean of the outcome.

    Each is that figure plus the row's influence on it, which is the infinitesimal jackknife.
    """
    assert horizon is not None
    times = times.up_to(horizon)
    curve, known = Curve.of(times), outcome(times.time, times.event, horizon)
    jumps = curve.jumps(times.weights * times.any_event * known)
    survivors = curve.survival[-1] * survivors_outcome(outcome, horizon)
    # The expected outcome at the start, and then of a row that outlives each time
    expected = divided(from_here_on(np.append(jumps, survivors)), np.append(1, curve.survival))
    influence = (curve.worth * np.diff(expected)).cumsum()[curve.place]
    influence += curve.worth[curve.place] * times.any_event * (known - expected[curve.place + 1])
    return np.asarray(expected[0] + times.weights.sum() * influence)


def martingale_residuals(times: Times, horizon: float | None) -> Floats:
    """Return the events seen minus those that Nelson and Aalen's hazard expects."""
    times = times.up_to(horizon)
    distinct, place = np.unique(times.time, return_inverse=True)
    at_risk = from_here_on(totals(place, times.weights, len(distinct)))
    events = totals(place, times.weights * times.event, len(distinct))
    return np.asarray(times.event - divided(events, at_risk).cumsum()[place])
