"""Weights for the risk sets that undo censoring by covariates (Robins and Finkelstein 2000).

A row's weight is G(t) / G(t | x), where G is its arm's chance not to have dropped out.
"""

from dataclasses import dataclass

import numpy as np

from cvcistats._core.survival import Flags, Floats, Places

LARGEST_WEIGHT = 20  # which is a floor on G(t | x)


@dataclass(frozen=True)
class Schedule:
    """One arm's cumulative hazard of dropout, which is constant in each of a few periods."""

    changes: Floats  # (K,) the times at which the periods end, but for the last
    baseline: Floats  # (K + 1,) in each period, at a risk of 1
    plain: Floats  # (K + 1,) the same without covariates

    def periods(self, time: Floats) -> Places:
        return np.searchsorted(self.changes, time)

    def weights(self, period: Places | int, risks: Floats) -> Floats:
        """Return the weights of rows with these relative risks of dropout."""
        logs = self.baseline[period] * risks - self.plain[period]
        return np.asarray(np.exp(np.minimum(logs, np.log(LARGEST_WEIGHT))))


UNWEIGHTED = Schedule(np.zeros(0), np.zeros(1), np.zeros(1))


@dataclass(frozen=True)
class CensoringWeights:
    """The weights of rows that may come from several arms and sources."""

    schedules: tuple[Schedule, ...]
    of_row: Places  # (n,) which of them each row follows
    risks: Floats  # (n,)

    def __getitem__(self, rows: Flags | slice) -> "CensoringWeights":
        return CensoringWeights(self.schedules, self.of_row[rows], self.risks[rows])

    def followed_by(self, other: "CensoringWeights") -> "CensoringWeights":
        """Return the weights of these rows, and then of the other's."""
        return CensoringWeights(
            self.schedules + other.schedules,
            np.append(self.of_row, other.of_row + len(self.schedules)),
            np.append(self.risks, other.risks),
        )
