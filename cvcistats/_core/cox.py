"""Cox's log hazard ratio of two arms, as outcomes whose arms' means differ by it."""

from collections.abc import Iterator

import numpy as np

from cvcistats._core.censoring_weights import CensoringWeights, Schedule
from cvcistats._core.survival import Flags, Floats, Places, Times, from_here_on, totals

_MOST_STEPS = 50
_LARGEST_LOG_RATIO = 20


def cox_outcomes(times: Times, treated: Flags, censoring: CensoringWeights) -> Floats | None:
    """Return the score residuals, scaled and shifted; None if the log hazard ratio is infinite.

    Ties are Efron's, with tied events at their mean weight. A competing event counts as censoring.
    The residuals hold the `censoring` weights fixed, which overstates the variance a little.
    """
    distinct, place = np.unique(times.time, return_inverse=True)
    size, is_event = len(distinct), times.event & (times.weights > 0)
    parts, totals_by_arm = [], np.zeros((2, 2, size))
    codes = 2 * censoring.of_row + treated
    for code in np.flatnonzero(np.bincount(codes)).tolist():
        rows, schedule = np.flatnonzero(codes == code), censoring.schedules[code // 2]
        part = _Part(distinct, place[rows], is_event[rows], schedule, censoring.risks[rows])
        totals_by_arm[:, code % 2] += part.risk_sets(times.weights[rows])
        parts.append((code % 2, rows, part))
    risk_sets, events = totals_by_arm
    ties = np.bincount(place[is_event], minlength=size)
    at = np.repeat(np.arange(size), ties)  # a term of the likelihood for each event
    gone = (np.arange(len(at)) - (ties.cumsum() - ties)[at]) / ties[at]
    controls, others = risk_sets.take(at, axis=1) - gone * events.take(at, axis=1)
    weights = events.sum(axis=0)[at] / ties[at]

    log_ratio, treated_events = 0.0, events[1].sum()
    for _ in range(_MOST_STEPS):
        at_risk = controls + np.exp(log_ratio) * others
        shares = 1 - controls / at_risk
        information = weights @ (shares * (1 - shares))
        if not information > 0 or abs(log_ratio) > _LARGEST_LOG_RATIO:
            return None
        step = (treated_events - weights @ shares) / information
        if abs(step) < 1e-12:
            break
        log_ratio += float(np.clip(step, -2, 2))
    else:
        return None

    outcomes = np.empty(len(place))
    mean_shares = totals(at, shares, size) / np.maximum(ties, 1)
    for arm, rows, part in parts:
        expected = np.exp(arm * log_ratio) * weights * (arm - shares) / at_risk
        spared = totals(at, gone * expected, size)  # an event leaves part way through its tie
        residuals = part.residuals(arm - mean_shares + spared, totals(at, expected, size))
        scale = (2 * arm - 1) * (times.weights @ (treated == arm)) / information
        outcomes[rows] = arm * log_ratio + scale * residuals
    return outcomes


class _Part:
    """Rows of one arm that share a model of dropout, at the distinct times of all rows.

    Their weights change over time. Sums are taken as if each row had its last weight all along,
    and then corrected for each earlier period, which keeps the cost linear in the rows.
    """

    def __init__(
        self, distinct: Floats, place: Places, is_event: Flags, schedule: Schedule, risks: Floats
    ) -> None:
        self._place, self._is_event, self._schedule, self._risks = place, is_event, schedule, risks
        self._periods = schedule.periods(distinct)
        own = self._periods[place]
        self._last = schedule.weights(own, risks)
        self._order = np.argsort(own.astype(np.int16), kind="stable")  # by radix, in linear time
        self._firsts = np.bincount(own).cumsum()[:-1].tolist()

    def risk_sets(self, weights: Floats) -> tuple[Floats, Floats]:
        """Return the weight at risk and that of the events at each time, given sampling weights."""
        size, last = len(self._periods), weights * self._last
        corrections, ordered = np.zeros(self._periods[-1] + 1), weights[self._order]
        for period, first, excess in self._earlier_weights():
            corrections[period] = ordered[first:] @ excess
        at_risk = from_here_on(totals(self._place, last, size)) + corrections[self._periods]
        return at_risk, totals(self._place, last * self._is_event, size)

    def residuals(self, if_event: Floats, if_at_risk: Floats) -> Floats:
        """Return each row's weighted gain at its event, less its losses while it was at risk."""
        residuals = self._is_event * if_event[self._place] - if_at_risk.cumsum()[self._place]
        residuals *= self._last
        by_period, corrections = np.bincount(self._periods, if_at_risk), np.zeros(len(residuals))
        for period, first, excess in self._earlier_weights():
            corrections[first:] += by_period[period] * excess
        residuals[self._order] -= corrections
        return np.asarray(residuals)

    def _earlier_weights(self) -> Iterator[tuple[int, int, Floats]]:
        """Yield a period, the first row in order to outlive it, and their weights less the last."""
        risks, last = self._risks[self._order], self._last[self._order]
        for period, first in enumerate(self._firsts):
            yield period, first, self._schedule.weights(period, risks[first:]) - last[first:]
