"""Doubts about which rows the event of Surv(time, event) marks."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from cvcistats._core.errors import Message, Note
from cvcistats._core.phrases import joined
from cvcistats._core.rows import Array
from cvcistats._design.formulas.columns import distinct, plain
from cvcistats._design.tables.outcomes import read_events, suggests_censoring
from cvcistats._design.tables.reader import Reader

_YES = {"1", "1.0", "y", "yes", "t", "true"}


def event_coding_notes(sides: Sequence[tuple[Reader, pd.DataFrame]]) -> Iterator[Note]:
    """Yield the notes on each table's event, given its reader and its rows with an outcome."""
    coded, inverted = [], defaultdict(list)
    for reader, frame in sides:
        events, is_one_two = read_events(reader, frame)
        if is_one_two:
            coded.append(reader.source)
        code = reader.formula.survival[1]
        for name in reader.formula.reads[code]:
            if opposite := _opposite_of_censoring(name, plain(frame[name]), events):
                inverted[code, reader.formula.quoted(name) + opposite].append(reader.source)
    for (code, example), sources in inverted.items():
        yield Message(
            "The event {code!r} of {sources} seems, by its name alone, to mark the rows that were "
            "censored. If so, events and censoring are swapped, and the estimate is wrong.",
            "Compare the counts of events with your records. If they are swapped, write "
            "Surv(time, {example}). If not, recode the column under a name such as 'event'.",
        ).doubt(code=code, sources=joined(sources, " and "), example=example)
    if coded:
        text = "The event in {coded} is read as R reads it: 1 is censored, and 2 the event."
        if is_mixed := len(coded) < len(sides):
            text += " In the other source 1 is the event; check that."
        yield Message(text).note(is_mixed, coded=joined(coded, " and "))


def _opposite_of_censoring(name: str, column: pd.Series, events: Array) -> str:
    """Return the comparison that was probably meant, if the events seem to be the censored rows.

    That is judged from the values, so that no way to negate the column is taken for the mistake.
    """
    if column.dtype.kind in "biuf":
        if not suggests_censoring(name):
            return ""
        is_zero = column.to_numpy() == 0
        is_inverted = not events[is_zero].any() if is_zero.any() else (events & (column == 1)).all()
        return " == 0" if is_inverted else ""
    codes, labels = distinct(column)
    if len(marked := np.unique(codes[events])) != 1:
        return ""
    label = labels[marked[0]]
    is_yes = suggests_censoring(name) and str(label).strip().casefold() in _YES
    return f" != {label!r}" if is_yes or suggests_censoring(str(label)) else ""
