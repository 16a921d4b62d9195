"""How long each table was followed, and what that means for the horizon."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from cvcistats._core.errors import CVCIError, Message, Note
from cvcistats._core.measures import MEASURES
from cvcistats._core.phrases import argument, joined, phrase
from cvcistats._core.rows import arm_name
from cvcistats._core.survival import Times
from cvcistats._design.cohort import Cohort
from cvcistats._design.experiment import Experiment
from cvcistats._design.tables.reader import Reader

_UNITS_RATIO = 5


class Followed(NamedTuple):
    """A table's own rows that have an outcome."""

    reader: Reader
    frame: pd.DataFrame
    times: Times

    def shortest_arm(self) -> tuple[float, str]:
        """Return the time up to which both arms' curves are known, and the arm that ends there."""
        treated, source = self.reader.treated(self.frame), self.reader.source
        end, arm = min((self.times[treated == arm].known_until, arm) for arm in pd.unique(treated))
        return end, phrase("the {arm} arm of {source}", arm=arm_name(bool(arm)), source=source)


def followed(cohort: Cohort) -> Followed | None:
    """Return None if no row is complete, which is an error that has its own message."""
    return Followed(cohort.reader, cohort.frame, cohort.times) if len(cohort.frame) else None


def short_sources(
    exp: Experiment, cohorts: Sequence[Cohort], n_sources: int
) -> dict[str, list[Note]]:
    """Return the sources to leave out for ending before the horizon, and why, if any would stay."""
    horizon, short = exp.reader.horizon, {}
    if horizon is None or exp.reader.measure.is_joint or n_sources == 1:
        return {}
    for cohort in cohorts:
        if (side := followed(cohort)) and (shortest := side.shortest_arm())[0] < horizon:
            note = Message(
                "{source} is left out: {arm} is followed only to {end:g}, short of the horizon, "
                "{value:g}.",
                "To use it, lower {horizon}.",
            ).doubt(source=side.reader.source, end=shortest[0], arm=shortest[1], value=horizon)
            short[cohort.name] = [note, *units_notes(exp.times, side)]
    return short if len(short) < n_sources else {}


def check_horizon(sides: Sequence[Followed], units: str) -> None:
    """Refuse a horizon that is missing, or that the experiment or every source falls short of.

    The experiment is the first side. `units` is what an error should add about units of time.
    """
    reader, _, exp = sides[0]
    if reader.horizon is None and reader.measure.is_joint:
        return
    ends = [side.shortest_arm() for side in sides]
    end, arm = min(ends[0], max(ends[1:], default=ends[0]))
    if reader.horizon is not None and not exp.up_to(reader.horizon).event.any():
        raise Message(
            "{data_exp} has no event up to {given}. Its times run to {end:g}: give the horizon in "
            "their units, and check the event."
        ).error(given=argument("horizon", f"{reader.horizon:g}"), end=exp.time.max())
    is_over = exp.known_until == np.inf and exp.time.max() <= (reader.horizon or 0) <= end
    if is_over and reader.measure is MEASURES["survival"]:
        raise Message(
            "Nobody in {data_exp} survives past {end:g}, so both arms' survival is 0.",
            'Lower {horizon}, or use {measure="rmst"}.',
        ).error(end=exp.time.max())
    if reader.horizon is not None and (reader.horizon <= end or reader.measure.is_joint):
        return
    usual = min(end, float(np.quantile(exp.time, 0.9)))
    digits = 10.0 ** (np.floor(np.log10(usual)) - 1) if usual > 0 else 1.0
    example = argument("horizon", f"{usual // digits * digits:g}")
    advice = phrase(
        "Choose it on clinical grounds{limit}; for example, {example}.",
        limit=f", up to {end:g}" if end < np.inf else "",
        example=example,
    )
    fault = phrase("Surv needs {horizon}, the time up to which to compare.")
    if reader.horizon is not None:
        given = argument("horizon", f"{reader.horizon:g}")
        fault = phrase(
            "{given} is beyond the follow-up of {arm}, where survival is unknown.",
            given=given,
            arm=arm,
        )
    raise CVCIError(joined([fault, advice, units]))


def units_notes(exp: Times, side: Followed) -> Iterator[Note]:
    """Longer follow-up alone leaves the rate of events as it is, and higher risk the times."""
    reader, _, obs = side
    typical = np.array([np.median(x.time) for x in (exp, obs)])
    per_event = np.array([x.time.sum() / max(x.event.sum(), 1) for x in (exp, obs)])
    if not (typical.all() and per_event.all()):
        return
    ratios = np.log([typical[1] / typical[0], per_event[1] / per_event[0]])
    if ratios.prod() >= 0 and np.abs(ratios).min() >= np.log(_UNITS_RATIO):
        yield Message(
            "The times look to be in different units: their median is {in_exp:.4g} in {data_exp} "
            "and {in_obs:.4g} in {source}.",
            "Put them on one scale.",
        ).doubt(in_exp=typical[0], in_obs=typical[1], source=reader.source)
