"""A guess about the treatment warns if it could well be wrong, and only then."""

import re
from functools import partial

import numpy as np
import pandas as pd
import pytest
from samples import notes, pair, quick

from cvcistats import CVCIError, CVCIWarning

EXP, OBS = pair(n_exp=100, n_obs=200)
EFFECT = quick(EXP, OBS, "y ~ treat").ate


def with_arms(control, treated):
    return [f.assign(treat=np.where(f["treat"], treated, control)) for f in (EXP, OBS)]


def with_names(treatment, covariate):
    return [f.rename(columns={"treat": treatment, "event": covariate}) for f in (EXP, OBS)]


@pytest.mark.parametrize(
    ("control", "treated"),
    [
        ("Placebo + standard care", "Drug + standard care"),
        ("Standard care", "Aspirin + standard care"),
        ("Vehicle", "Active"),
        ("Kontrolle", "Behandlung"),
        ("5 mg", "10 mg"),
    ],
)
def test_a_doubtful_level_warns(control, treated):
    with pytest.warns(CVCIWarning, match="it sorts last"):
        assert quick(*with_arms(control, treated), "y ~ treat").ate == pytest.approx(-EFFECT)
    named = quick(*with_arms(control, treated), "y ~ treat", treated=treated)
    assert named.ate == pytest.approx(EFFECT)


def test_categories_that_put_zero_second_warn():
    exp = EXP.assign(treat=pd.Categorical(EXP["treat"], [1, 0]))
    with pytest.warns(CVCIWarning, match="treated=1"):
        quick(exp, OBS, "y ~ treat")


@pytest.mark.parametrize(
    ("control", "treated", "is_noted"),
    [
        (0, 1, False),
        ("no", "yes", False),
        ("Control", "Intervention", False),
        ("Placebo + usual care", "Statin + usual care", False),
        (1, 2, True),
        ("Group A", "Group B", True),
    ],
)
def test_the_summary_says_when_sorting_alone_chose(control, treated, is_noted):
    res = quick(*with_arms(control, treated), "y ~ treat")
    assert res.ate == pytest.approx(EFFECT)
    assert ("it sorts last" in notes(res)) == is_noted


@pytest.mark.parametrize(
    ("treatment", "covariate"), [("intervention", "female"), ("pill", "insured"), ("v2", "v1")]
)
def test_a_first_variable_with_a_rival_warns(treatment, covariate):
    frames, formula = with_names(treatment, covariate), f"y ~ {covariate} + {treatment}"
    with pytest.warns(CVCIWarning, match=f"{covariate!r} is taken as.*treatment={treatment!r}"):
        quick(*frames, formula)
    expected = quick(EXP, OBS, "y ~ treat + event").ate
    assert quick(*frames, formula, treatment=treatment).ate == pytest.approx(expected)


@pytest.mark.parametrize(
    ("treatment", "covariate", "right_side"),
    [
        ("pill", "insured", "pill + x + site"),
        ("pill", "female", "pill + female"),
        ("intervention", "insured", "intervention + insured"),
        ("treat", "insured", "insured + treat"),
    ],
)
def test_a_plain_treatment_does_not_warn(treatment, covariate, right_side):
    assert "is taken as" not in notes(quick(*with_names(treatment, covariate), f"y ~ {right_side}"))


def test_the_subgroups_are_no_rival():
    exp, obs = (x.assign(hormon=x["treat"], meno=x.index % 2) for x in pair())
    assert "could be meant" not in notes(quick(exp, obs, "y ~ hormon + x", by="meno"))


def test_advice_on_treatments_with_two_names_can_be_followed():
    exp, obs = EXP.rename(columns={"treat": "offered"}), OBS.rename(columns={"treat": "took"})
    fit = partial(quick, exp, obs, "y ~ took + event", "y ~ offered + event")
    advice = re.escape('treatment={"exp": ..., "obs": ...}')
    with pytest.warns(CVCIWarning, match=advice):
        fit()
    with pytest.raises(CVCIError, match=advice):
        fit(treatment="offered")
    named = fit(treatment={"exp": "offered", "obs": "took"})
    assert named.ate == quick(EXP, OBS, "y ~ treat + event").ate


def test_external_controls_without_a_treatment_are_told_to_add_one():
    with pytest.raises(CVCIError, match=r"data_obs has no column 'treat'.*rows are controls, add"):
        quick(EXP, OBS.drop(columns="treat"))
