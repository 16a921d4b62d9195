"""One note in place of several that say the same of different tables."""

import re
from collections.abc import Hashable
from dataclasses import replace

from cvcistats._core.errors import Note
from cvcistats._core.phrases import Argument, Phrase, joined, parts_of, phrase
from cvcistats._fitting.fit import Fit
from cvcistats._report.words import in_a_list

# The first branch passes over a quoted name or label, whose digits are no figure.
_FIGURE = re.compile(r"""(?<!\w)(?:'[^']*'|"[^"]*")|(?<!\S)(\d+(?:[,.]\d+)*%?)(?![,.]?\w)""")


def without_repeats(fit: Fit) -> list[Note]:
    """Return the fit's notes. With several sources, each kind is spelt out for one table only.

    The other tables follow by name, with their own figures. Every doubt keeps a note of its own.
    """
    alike: dict[Hashable, list[Note]] = {}
    for note in dict.fromkeys(fit.notes):  # two may differ only in cells that have been left out
        stands_alone = note.is_doubt or len(fit.sources) == 1 or len(_tables(note)) != 1
        alike.setdefault(note if stands_alone else _outline(note), []).append(note)
    return [_merged(first, others) if others else first for first, *others in alike.values()]


def _tables(note: Note) -> set[Argument]:
    mentions = (part for part in parts_of(note.text) if isinstance(part, Argument))
    return {x for x in mentions if x.name in ("data_exp", "data_obs") and x.value is None}


def _figures(note: Note) -> list[str]:
    texts = (part for part in parts_of(note.text) if isinstance(part, str))
    return list(filter(None, _FIGURE.findall("".join(texts))))


def _outline(note: Note) -> Hashable:
    """Return what the note says, apart from its table and its figures."""
    parts = [part for part in parts_of(note.text) if part not in _tables(note)]
    text = "".join(part for part in parts if isinstance(part, str))
    keywords = tuple(part for part in parts if isinstance(part, Argument))
    return _FIGURE.sub(lambda found: "#" if found[1] else found[0], text), keywords, note.remedy


def _merged(first: Note, others: list[Note]) -> Note:
    tables = [Phrase.of(_tables(note)) for note in others]
    if any(_figures(note) != _figures(first) for note in others):
        tables = [
            phrase("{table} ({figures})", table=table, figures=in_a_list(_figures(note)))
            for table, note in zip(tables, others, strict=True)
        ]
    listed = joined([joined(tables[:-1], ", "), tables[-1]], " and ")
    return replace(
        first, text=phrase("{text} Likewise for {listed}.", text=first.text, listed=listed)
    )
