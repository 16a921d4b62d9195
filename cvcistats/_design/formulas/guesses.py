"""Say so where the treatment's column or its treated level is a guess that could be wrong."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from cvcistats._core.errors import Message, Note, listing
from cvcistats._core.phrases import argument, phrase
from cvcistats._design.formulas.formula import Formula

TREATMENT_NAMES = ("treat", "treated", "treatment", "trt", "arm")
TREATMENT_BY_TABLE = argument("treatment", '{"exp": ..., "obs": ...}')
_TREATMENT_WORDS = {
    *TREATMENT_NAMES,
    *("tx", "rx", "intervention", "assigned", "assignment", "allocated", "allocation", "drug"),
    *("randomised", "randomized", "exposed", "exposure", "therapy", "vaccine", "vaccinated"),
    *("program", "programme", "training", "variant"),
}
_WHOLE_TREATMENT_NAMES = {"group", "condition", "t", "d"}
_COVARIATE_WORDS = {
    *("sex", "gender", "female", "male", "woman", "man", "married", "black", "white", "race"),
    *("hisp", "hispanic", "nodegree", "nodegr", "smoker", "smoking", "urban", "rural", "age"),
    *("diabetes", "employed", "prior", "previous", "pre", "baseline", "history", "site", "region"),
}
_CONTROL_LABELS = {
    *("control", "controls", "ctrl", "ctl", "placebo", "pbo", "sham", "untreated", "unexposed"),
    *("comparison", "comparator", "usual", "standard", "soc", "tau", "waitlist", "wait", "waiting"),
    *("none", "no", "not", "non", "without", "vehicle", "saline", "dummy", "reference", "baseline"),
    *("conventional", "routine", "observation", "holdout", "unvaccinated", "off", "old", "low"),
}
_TREATED_LABELS = (_TREATMENT_WORDS - {"arm", "therapy"}) | {
    *("active", "experimental", "verum", "test", "new", "yes", "on", "high", "intensive"),
}


def _words(text: Any) -> set[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(text))
    return set(re.findall(r"[^\W\d_]+", spaced.casefold()))


def _likelihood(name: str) -> int:
    """Return 1 for a name like a treatment's, -1 for one like a covariate's, and otherwise 0."""
    if (words := _words(name)) & _COVARIATE_WORDS:
        return -1
    return int(bool(words & _TREATMENT_WORDS) or name.casefold() in _WHOLE_TREATMENT_NAMES)


def column_notes(
    formula: Formula, chosen: str, frame: pd.DataFrame | None, by: str | None, is_alike: bool
) -> list[Note]:
    """Return a doubt if the treatment was not named, and another variable could be meant.

    Without `frame`, any variable could have two values. `is_alike` says whether all tables'
    treatments have one name.
    """
    others, own = [name for name in formula.uses if name not in (chosen, by)], _likelihood(chosen)
    if is_named := chosen.casefold() in TREATMENT_NAMES:
        first = next(iter(formula.uses))
        others = [name for name in others if name == first and _likelihood(name) > 0]
    rivals = [
        name
        for name in others
        if _likelihood(name) - own == 2
        or (_likelihood(name) >= own and (frame is None or frame[name].nunique() == 2))
    ]
    if not rivals:
        return []
    rivals.sort(key=lambda name: -_likelihood(name))
    reason = "of its name" if is_named else phrase("it comes first in {label}", label=formula.label)
    which = Message(
        "{chosen!r} is taken as the treatment, because {reason}, but {rivals} could be meant.",
        "Say which with {treatment=chosen} or {treatment=rival}."
        if is_alike
        else "Say which in each table, with {each}.",
    )
    fields = {"rivals": listing(rivals), "rival": rivals[0], "each": TREATMENT_BY_TABLE}
    return [which.doubt(chosen=chosen, reason=reason, **fields)]


def level_notes(
    levels: Sequence[Any],
    keys: Sequence[Any],
    index: int,
    is_stated: bool,
    codes: Mapping[Any, Any],
) -> list[Note]:
    """Return a note if the treated level, `levels[index]`, is a guess that could be wrong."""
    treated, control = levels[index], levels[1 - index]
    is_sorted = not codes and (type(control) is not type(treated) or control < treated)
    if all(isinstance(key, float) for key in keys):
        is_reversed = keys[index] < keys[1 - index]
        if is_stated or (list(keys) == [0, 1]):
            return []
        is_doubt = is_reversed
    else:
        own, other = _words(treated) - _words(control), _words(control) - _words(treated)
        is_control, has_control = bool(own & _CONTROL_LABELS), bool(other & _CONTROL_LABELS)
        if is_stated:
            if not is_control or has_control:
                return []
            is_doubt = True
        elif is_control:
            is_doubt = True
        elif has_control or (own & _TREATED_LABELS and not other & _TREATED_LABELS):
            return []
        elif other & _TREATED_LABELS or (other and not own):
            is_doubt = True
        elif (codes.get(control), codes.get(treated)) == (0, 1):
            return []
        else:
            # "A" and "B" name no control, but of two words one probably does.
            has_words = bool(other) and any(len(word) > 1 for word in own | other)
            is_doubt = (has_words and is_sorted) or _doses(treated) < _doses(control)
    reason = "it sorts last" if is_sorted and not is_stated else "it is not the reference"
    message = Message(
        "{taken!r} is taken as the treated level, because {reason}.",
        "If that is wrong, pass {treated=other}; {treated=taken} confirms it.",
    )
    return [message.note(is_doubt, taken=treated, other=control, reason=reason)]


def _doses(level: Any) -> list[float]:
    return [float(number) for number in re.findall(r"\d+\.?\d*", str(level))]
