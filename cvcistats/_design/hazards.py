"""A source's outcomes under a joint measure, such as Cox's model of its own and borrowed rows."""

from dataclasses import replace

import numpy as np

from cvcistats._core.rows import Array, ObservationalRows, Rows, RowsInMemory
from cvcistats._core.survival import Times
from cvcistats._design.cohort import Cohort
from cvcistats._design.experiment import Experiment
from cvcistats._design.tables.outcomes import censoring_weights, joint_outcomes, time_rounding


def joint_rows(exp: Experiment, cohort: Cohort, rows: ObservationalRows) -> ObservationalRows:
    """Return the rows with outcomes whose arms' means differ by the effect, in each subgroup."""
    assert isinstance(rows.own, RowsInMemory)
    reader, parts, times = cohort.reader, [rows.own.rows], [cohort.times]
    censoring = censoring_weights(reader, cohort.frame, times[0])
    if rows.shared is not None:
        is_borrowed = exp.followed.index.isin(rows.shared.key)
        parts.append(rows.shared)
        times.append(exp.times[is_borrowed])
        # Borrowed rows keep the correction that they have in the experiment.
        in_exp = censoring_weights(exp.reader, exp.followed, exp.times)
        censoring = censoring.followed_by(in_exp[is_borrowed])

    def joined(name: str, of: list[Rows] | list[Times]) -> Array:
        arrays: list[Array] = [getattr(part, name) for part in of]
        return np.concatenate(arrays) if len(arrays) > 1 else arrays[0]

    together = Times(joined("time", times), joined("event", times), joined("weights", parts))
    if rows.shared is not None:
        rounding = max(time_rounding(reader, cohort.frame), time_rounding(exp.reader, exp.frame))
        together = together.tied(reader.horizon, rounding)
    outcomes = joint_outcomes(
        reader, together, joined("treated", parts), joined("subgroups", parts), censoring
    )
    own, *shared = (
        replace(part, outcome=outcome)
        for part, outcome in zip(parts, np.split(outcomes, [len(parts[0])]), strict=False)
    )
    return replace(
        rows,
        own=RowsInMemory(own),
        shared=shared[0] if shared else None,
        population=None if reader.subgroups is None else rows.population,
    )
