"""With several sources, the summary and the report say each thing once."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest
from samples import notes, quick, source

from cvcistats._core.errors import Message
from cvcistats._report.repeated_notes import without_repeats
from cvcistats._report.words import plain


@pytest.fixture(scope="module")
def result():
    rng = np.random.default_rng(0)
    sources = {name: source(rng, 300, share=0) for name in "abc"}
    for n_missing, table in enumerate(sources.values(), 2):
        table.loc[: n_missing - 1, "x"] = np.nan
    return quick(source(rng, 200), sources, n_boot=0)


def test_each_table_keeps_its_own_figures(result):
    for each in result, pickle.loads(pickle.dumps(result)):
        text = notes(each)
        assert text.count("has no treated rows") == 1
        assert "Likewise for data_obs['b'] and data_obs['c']." in text
        assert "values: 2. Likewise for data_obs['b'] (3) and data_obs['c'] (4)." in text
    in_words = " ".join(map(plain, without_repeats(result._fit)))
    assert "values: 2. Likewise for b (3) and c (4)." in in_words


def test_a_note_that_is_there_twice_is_shown_once(result):
    fit = result._fit
    assert without_repeats(replace(fit, notes=fit.notes * 2)) == without_repeats(fit)


def test_json_has_a_note_for_each_table(result):
    assert sum("has no treated rows" in x for x in json.loads(result.to_json())["notes"]) == 3


@pytest.mark.parametrize(
    ("names", "is_doubt", "n_notes"),
    [(["x", "x"], False, 1), (["x", "x"], True, 2), (["visit 1", "visit 2"], False, 2)],
)
def test_doubts_and_notes_on_different_columns_stay_apart(result, names, is_doubt, n_notes):
    message, fit = Message("{source} lacks {name!r} in {count:,} rows."), result._fit
    given = [
        message.note(is_doubt, source=fit.source_argument(table), name=name, count=count)
        for table, name, count in zip("ab", names, (7, 1200), strict=True)
    ]
    found = without_repeats(replace(fit, notes=given))
    assert len(found) == n_notes
    assert "1,200" in found[-1].text
