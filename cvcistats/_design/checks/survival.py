"""Doubts about times to an event: their coding, their units, and the censoring."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy import special

from cvcistats._core.errors import Message, Note
from cvcistats._core.linalg import regression_squares
from cvcistats._core.phrases import joined
from cvcistats._core.rows import Array, arm_name
from cvcistats._core.survival import Times, martingale_residuals
from cvcistats._design.checks.attrition import FEWEST_LOST, TESTED_ROWS
from cvcistats._design.checks.event_coding import event_coding_notes
from cvcistats._design.cohort import Cohort
from cvcistats._design.covariates import coded_covariates, covariate_uses
from cvcistats._design.experiment import Experiment
from cvcistats._design.follow_up import Followed, check_horizon, followed, units_notes
from cvcistats._design.tables.outcomes import has_durations
from cvcistats._design.tables.reader import Reader

# Of the test for censoring. With several sources, false alarms should still be under 2% in all.
_EXP_LEVELS, _SOURCE_LEVELS = (0.01, 0.005), (0.002, 0.0)  # within the arms, and pooled
_LEAST_EXPLAINED = 0.005


def survival_notes(exp: Experiment, cohorts: Sequence[Cohort], by: str | None) -> Iterator[Note]:
    """Raises CVCIError for a horizon that is missing, or that an arm was not followed to."""
    if not exp.reader.measure.needs_times:
        return
    sides = [Followed(exp.reader, exp.followed, exp.times), *filter(None, map(followed, cohorts))]
    units = [note for side in sides[1:] for note in units_notes(exp.times, side)]
    if in_days := [reader.source for reader, frame, _ in sides if has_durations(reader, frame)]:
        text = "The times of {sources} are durations. They and the horizon are counted in days."
        units.insert(0, Message(text).note(sources=joined(in_days, " and ")))
    check_horizon(sides, joined(note.in_full for note in units))
    yield from units
    yield from event_coding_notes([(reader, frame) for reader, frame, _ in sides])
    readers = [reader for reader, _, _ in sides]
    for reader, frame, times in sides:
        groups, levels = np.zeros(len(frame), int), []
        if by is not None and by in frame:
            groups, found = pd.factorize(frame[by])
            levels = [f"{by} = {level!r}" for level in found.tolist()]
        treated, is_exp = reader.treated(frame), reader is exp.reader
        cells = 2 * groups + treated
        if not is_exp:
            yield from _no_event_notes(reader, times, treated)
            yield from _early_end_notes(Followed(reader, frame, times), sides[0])
        yield from _short_follow_up_notes(reader, times, cells, levels)
        if reader.dropout is None and _is_censoring_predicted(
            readers if is_exp else [reader, exp.reader],
            frame,
            times,
            cells,
            _EXP_LEVELS if is_exp else _SOURCE_LEVELS,
        ):
            effect = (
                ", and may be biased"
                if is_exp
                else "; what error results counts as that source's bias"
            )
            yield Message(
                "Covariates predict censoring in {source}. The estimate assumes that they do not, "
                "within an arm{effect}.",
                'To allow for it, pass {censoring="adjust"}.',
            ).doubt(source=reader.source, effect=effect)


def _no_event_notes(reader: Reader, times: Times, treated: Array) -> Iterator[Note]:
    event, arms = times.up_to(reader.horizon).event, {False: ~treated, True: treated}
    if lacking := [arm for arm, rows in arms.items() if rows.any() and not (event & rows).any()]:
        yield Message(
            "{source} has no event{arm}{until}, so its estimate seems more precise than it is.",
            "Check how its event is coded, and the units of its times.",
        ).doubt(
            source=reader.source,
            arm=f" in its {arm_name(lacking[0])} arm" if event.any() else "",
            until=" up to the horizon" if reader.horizon else "",
        )


def _early_end_notes(side: Followed, exp: Followed) -> Iterator[Note]:
    """A source that ends before the horizon stays in only under a hazard ratio."""
    if (horizon := side.reader.horizon) is None:
        return
    end, arm = side.shortest_arm()
    if end < horizon <= exp.shortest_arm()[0]:
        yield Message(
            "Follow-up of {arm} ends at {end:g}, short of the horizon, {value:g}. If the hazard "
            "ratio changes with time, that counts as the source's bias.",
            "Lower {horizon}, or leave the source out.",
        ).doubt(arm=arm, end=end, value=horizon)


def _short_follow_up_notes(
    reader: Reader, times: Times, cells: Array, levels: list[str]
) -> Iterator[Note]:
    """A whole arm that ends before the horizon is an error, which a small subgroup need not be."""
    if not levels or reader.horizon is None or reader.measure.is_joint:
        return
    for cell in np.unique(cells):
        if (end := times[cells == cell].known_until) < reader.horizon:
            yield Message(
                "The {arm} arm of {source} is followed only to {end:g} in the subgroup {level}. "
                "Its survival is taken as level from there on, which overstates it.",
                "Lower the horizon, or merge subgroups.",
            ).doubt(
                arm=arm_name(bool(cell % 2)), source=reader.source, end=end, level=levels[cell // 2]
            )


def _is_censoring_predicted(
    readers: Sequence[Reader],
    frame: pd.DataFrame,
    times: Times,
    cells: Array,
    levels: Sequence[float],
) -> bool:
    """The frame is the first reader's, and is tested on the covariates of them all.

    Each arm has its own score test, and their statistics are added. In a pooled test opposite
    slopes would cancel, and those bias the estimate most. It has more power for a common slope,
    so it is made too.
    """
    reader = readers[0]
    tested = slice(None, None, max(1, len(frame) // TESTED_ROWS))
    frame, times, cells = frame.iloc[tested], times[tested], cells[tested]
    censoring = Times(times.time, times.dropouts(reader.horizon), times.weights)
    residuals, covariates = np.empty(len(frame)), coded_covariates(frame, covariate_uses(readers))
    if not covariates:
        return False
    design, keys = np.column_stack(covariates), reader.keys(frame)
    for cell in np.unique(cells):
        rows = cells == cell
        residuals[rows] = martingale_residuals(censoring[rows], reader.horizon)
        residuals[rows] -= residuals[rows].mean()
        shifted = design[rows] - design[rows.argmax()]  # so that a constant becomes exactly 0
        design[rows] = shifted - shifted.mean(axis=0)

    def is_significant(groups: list[Array], level: float) -> bool:
        statistic, df, most_explained = 0.0, 0, 0.0
        for rows in groups:
            x, y = design[rows], residuals[rows]
            if censoring.event[rows].sum() >= FEWEST_LOST and y.any():
                squares, rank = regression_squares(x.T @ x, y @ x)
                explained = squares / float(y @ y)
                statistic += explained * np.count_nonzero(np.bincount(keys[rows]))
                df, most_explained = df + rank, max(most_explained, explained)
        return bool(most_explained > _LEAST_EXPLAINED and special.chdtrc(df, statistic) < level)

    return any(map(is_significant, ([cells % 2 == 0, cells % 2 == 1], [cells >= 0]), levels))
