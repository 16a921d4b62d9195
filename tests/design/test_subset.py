"""subset= and control=, which leave rows out before anything else."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from samples import notes, pair, quick

from cvcistats import CVCIError, CVCIWarning

EXP, OBS = pair(n_exp=400)
ARMS = [
    x.assign(treat=np.where(x.index % 4 == 0, "low", np.where(x["treat"], "high", "placebo")))
    for x in (EXP, OBS)
]


@pytest.mark.parametrize("as_given", [lambda x: x, lambda x: dd.from_pandas(x, 3)])
def test_one_stacked_table_can_be_both_arguments(as_given):
    stacked = pd.concat([EXP.assign(study=1), OBS.assign(study=2)], ignore_index=True)
    res = quick(stacked, as_given(stacked), subset={"exp": "study == 1", "obs": "study == 2"})
    assert res.ate == pytest.approx(quick(EXP, OBS).ate)
    assert "keeps 400 of the 1,200 rows of data_exp" in notes(res)


@pytest.mark.parametrize(
    "condition",
    [
        "x > -1 & site != 'west'",
        "x > -1 and not site == 'west'",
        "(-1 < x < 99) && !(site %in% c('west'))",
        "x > -1 & site in ['north', 'south', 'east']",
    ],
)
def test_spellings_of_r_and_pandas(condition):
    expected = quick(*(x[(x["x"] > -1) & (x["site"] != "west")] for x in (EXP, OBS)))
    assert quick(EXP, OBS, subset=condition).ate == expected.ate


def test_a_row_whose_condition_is_unknown_is_left_out_and_counted():
    exp = EXP.assign(w=EXP["w"].mask(EXP.index < 7))
    res = quick(exp, OBS, subset={"exp": "w != 0"})
    assert res.nobs_exp == 393
    assert "unknown for 7" in notes(res)


def test_two_arms_of_three():
    res = quick(*ARMS, treated="high", control="placebo")
    assert res.ate == quick(*(x[x.index % 4 > 0] for x in (EXP, OBS))).ate
    assert "data_exp left out for being in other arms ('low'): 100" in notes(res)
    reverse = quick(*ARMS, treated="placebo", control="high", method="plugin")
    assert reverse.ate_obs == pytest.approx(-res.ate_obs)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, "treated=.*control="),
        ({"control": "placebo"}, "needs treated="),
        ({"treated": "high", "control": "sham"}, "not a level"),
        ({"treated": "high", "control": "high"}, "two different arms"),
        ({"subset": "x > 99"}, "keeps no row"),
        ({"subset": "site == 'West'"}, "keeps no row.*spells differently"),
        ({"subset": "site == 1"}, "never equal a number"),
        ({"subset": "x"}, "true or false"),
        ({"subset": "x = 1"}, "cannot be parsed"),
        ({"subset": "age > 1"}, "'age'"),
        ({"subset": EXP["x"] > 0}, "must be a condition"),
    ],
)
def test_mistakes(keywords, message):
    with pytest.raises(CVCIError, match=message):
        quick(*ARMS, **keywords)


@pytest.mark.parametrize(
    ("condition", "doubt", "kept"),
    [
        ("site != 'West'", "'West', which it spells differently", "north south east west"),
        ("site %in% c('west', 'East')", "'East', which no row has", "west"),
        ("site >= 'south'", "in alphabetical order", "south west"),
    ],
)
def test_a_subset_has_the_formulas_checks_on_labels(condition, doubt, kept):
    with pytest.warns(CVCIWarning, match=f"subset=.* column 'site' of data_exp .*{doubt}"):
        res = quick(EXP, OBS, subset={"exp": condition})
    assert res.nobs_exp == EXP["site"].isin(kept.split()).sum()


def test_ranges_and_remainders_of_r():
    res = quick(EXP, OBS, subset={"exp": "cluster %in% 10:60 & cluster %% 2 == 0"})
    assert res.nobs_exp == EXP["cluster"].isin(range(10, 61, 2)).sum()


@pytest.mark.parametrize(("key", "meaning"), [("exp", "the experiment"), ("obs", "every external")])
def test_a_key_that_is_also_a_sources_name_keeps_its_meaning_and_warns(key, meaning):
    sources = {key: OBS, "other": pair(1)[1]}
    with pytest.warns(CVCIWarning, match=f"The key '{key}' of subset stands for {meaning}"):
        res = quick(EXP, sources, subset={key: "z > -1"})
    renamed = dict(zip("ab", sources.values(), strict=True))
    assert res.ate == quick(EXP, renamed, subset={key: "z > -1"}).ate
    assert "The key" not in notes(quick(EXP, sources, subset={"other": "z > -1"}))
