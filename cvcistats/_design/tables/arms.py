"""Choose two arms of several, and leave out the rows of the others."""

from collections import Counter
from functools import partial
from typing import Any

import pandas as pd

from cvcistats._core.errors import Message, listing
from cvcistats._core.limits import LEAST_SHOWN_ROWS
from cvcistats._core.phrases import argument
from cvcistats._design.formulas.columns import is_missing
from cvcistats._design.formulas.treatment import level_key
from cvcistats._design.tables.opening import Opened


def chosen_arms(exp: Opened, column: str, treated: Any, control: Any) -> tuple[Any, Any]:
    """Return the treated level and the control level, in the experiment's own spelling."""
    by_key = {level_key(level): level for level in _level_counts(column, exp.frame)}
    by_code = {
        code: by_key.get(level_key(label)) for label, code in exp.codes.get(column, {}).items()
    }

    def spelt(keyword: str, level: Any) -> Any:
        found = by_key.get(level_key(level), by_code.get(level_key(level)))
        if found is None:
            raise Message(
                "{given} is not a level of {column!r} in {data_exp}, which has {levels}."
            ).error(
                given=argument(keyword, repr(level)), column=column, levels=listing(by_key.values())
            )
        return found

    control = spelt("control", control)
    others = [level for level in by_key.values() if level != control]
    if treated is None and len(others) != 1:
        raise Message(
            "{control=} needs {treated=} too, to say which of {others} it is compared with."
        ).error(others=listing(others))
    treated = others[0] if treated is None else spelt("treated", treated)
    if treated == control:
        raise Message(
            "{treated} and {control} are both {level!r}.", "Name two different arms."
        ).error(level=control)
    return treated, control


def within_arms(opened: Opened, column: str, arms: tuple[Any, Any], known: set[Any]) -> Opened:
    """Return the rows in these two arms.

    `known` has the keys of all the experiment's arms, so any other level may be a misspelling.
    """
    counts: Counter[Any] = sum(
        opened.table.collect(partial(_level_counts, column), [column]), Counter()
    )
    keys = set(map(level_key, arms))
    if not (others := [level for level in counts if level_key(level) not in keys]):
        return opened
    if len(others) == len(counts):
        raise Message(
            "{source} has no rows in the arms {arms}: its {column!r} has {others}.",
            "Code the treatment with the same values in both sources.",
        ).error(source=opened.source, arms=listing(arms), column=column, others=listing(others))
    n_left_out = sum(counts[level] for level in others)
    strange = [level for level in others if level_key(level) not in known]
    text = "Rows of {source} left out for being in other arms ({others}): {n:,}."
    message = Message(text)
    if strange:
        message = Message(text + " {data_exp} has no arm {strange}.", "Check the spelling.")
    note = message.note(
        bool(strange),
        source=opened.source,
        others=listing(others),
        n=n_left_out,
        strange=listing(strange),
    )
    if min(counts[level] for level in others) < LEAST_SHOWN_ROWS:
        bare = Message("Rows of {source} left out for being in other arms: {n:,}.")
        note = note.quoting_cells(bare.note(source=opened.source, n=n_left_out))
    return opened.where(
        lambda part: ~part[column].isin(others).to_numpy(dtype=bool), [column], n_left_out, note
    )


def arm_keys(exp: Opened, column: str) -> set[Any]:
    return set(map(level_key, _level_counts(column, exp.frame)))


def _level_counts(column: str, part: pd.DataFrame) -> "Counter[Any]":
    counts = part[column][~is_missing(part[column])].value_counts(sort=False)
    return +Counter(dict(zip(counts.index.tolist(), counts.tolist(), strict=True)))
