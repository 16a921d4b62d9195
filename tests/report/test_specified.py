"""The test that a summary, JSON and the command are asked for. The data are simulated."""

import json
import math
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import notes, pair, quick
from scipy import special

from cvcistats import CVCIError, CVCIWarning, Published, combine
from cvcistats._cli import main
from cvcistats._report.numbers import format_pvalue

EXP, OBS = pair(bias=0)
RES = quick(EXP, OBS)
RATIO = quick(EXP, OBS, "event ~ treat + x", measure="ratio")
TEST = {"alpha": 0.025, "alternative": "smaller", "margin": 2.5, "max_bias": 0.1, "max_alpha": 0.1}


def said(res, **test):
    return " ".join(str(res.summary(**test)).split())


def test_a_margin_is_on_the_printed_scale():
    row = RATIO.effects(0.025, "smaller", 2.5).iloc[0]
    assert row["p_value"] == RATIO.ate_pvalue(math.log(2.5), alternative="smaller")
    assert row["ci_lower"] == 0
    at_limit = RATIO.effects(0.025, "smaller", row["ci_upper"])["p_value"]
    assert at_limit.iloc[0] == pytest.approx(0.025)
    by_site = quick(EXP, OBS, by="site")
    limit = by_site.effects(alternative="larger").loc["west", "ci_lower"]
    assert by_site.effects(0.05, "larger", limit).loc["west", "p_value"] == pytest.approx(0.05)


@pytest.mark.parametrize("method", ["effects", "summary", "to_json"])
def test_a_margin_in_percentage_points_is_refused(method):
    with pytest.raises(CVCIError, match="risk difference lies between -1 and 1"):
        getattr(quick(EXP, OBS, "event ~ treat"), method)(margin=2)


def test_the_summary_and_json_lead_with_the_capped_test():
    expected = RATIO.bias_bounds(0.1, 0.025, "smaller", math.log(2.5), 0.1).iloc[0]
    figures = [np.exp(expected["estimate"]), expected["p_value"], np.exp(expected["ci_upper"])]
    headings, first, *_ = RATIO.summary(**TEST).tables[1].data
    assert (first[0], *headings[4:]) == ("CVCI (capped)", "lower", "97.5% upper")
    assert_allclose([float(first[i]) for i in (1, 3, 5)], figures, atol=6e-4)
    record = json.loads(RATIO.to_json(**TEST))
    assert TEST.items() <= record["test"].items()
    assert_allclose([record["test"][x] for x in ("estimate", "p_value", "ci_upper")], figures)
    assert record["test"]["experiment"]["p_value"] == record["effects"][0]["p_value"]
    assert record["bias_bounds"][0]["p_value"] == expected["p_value"]
    assert record["robust"] == json.loads(RATIO.to_json())["robust"]
    assert record["arms"][0]["events"] == EXP.query("treat == 1")["event"].sum()


def test_the_command_takes_the_same_test(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    EXP.to_csv("exp.csv", index=False), OBS.to_csv("obs.csv", index=False)
    flags = ["--exp=exp.csv", "--obs=obs.csv", "--measure=ratio", "--n-repeats=3", "--n-boot=0"]
    flags += [f"--{name.replace('_', '-')}={value}" for name, value in TEST.items()]
    assert main(["event ~ treat + x", *flags]) == 0
    assert capsys.readouterr().out == f"{RATIO.summary(**TEST)}\n"
    assert main(["event ~ treat + x", *flags, "--format", "json", "--max-bias", "0.1,1"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["test"]["max_bias"] == [x["max_bias"] for x in record["bias_bounds"]] == [0.1, 1]
    assert main(["event ~ treat + x", *flags, "--margin", "0"]) == 2
    assert "--margin is 0, but for a ratio it must be positive" in capsys.readouterr().err


@pytest.mark.parametrize("max_alpha", [None, 0.1])
def test_the_verdict_agrees_with_the_table_on_both_sides_of_the_limit(max_alpha):
    test = {"alpha": 0.025, "alternative": "larger", "max_bias": 0.05, "max_alpha": max_alpha}
    limit = RES.bias_bounds(**test)["ci_lower"][0]
    for step, verb in (-1e-4, "shows"), (1e-4, "does not show"):
        summary = RES.summary(margin=limit + step, **test)
        assert (float(summary.tables[1].data[1][3]) < 0.025) == (verb == "shows")
        assert f"the first row {verb} that" in " ".join(str(summary).split())


def test_a_two_sided_success_says_when_the_one_sided_test_fails():
    res = quick(EXP, Published(RES.ate_exp, 0.02))
    two_sided, one_sided = res.ate_conf_int()[0], res.ate_conf_int(0.025, "robust", "larger")[0]
    margin = (one_sided + two_sided) / 2
    assert res.ate_pvalue(margin) < 0.05
    text = said(res, margin=margin)
    stated = re.search(r"one-sided 2.5% test does not show .*? \(p = (\S+)\)", text)[1]
    assert float(stated) == pytest.approx(res.ate_pvalue(margin, "robust", "larger"), abs=6e-4)
    assert "does not show" not in said(res, margin=one_sided - 0.01)


@pytest.mark.filterwarnings("ignore:The gap between")
def test_no_tipping_point_is_explained_if_the_experiment_alone_is_significant():
    res = quick(EXP, Published(0, 0.01))
    with pytest.warns(CVCIWarning, match="weaken the evidence"):
        assert np.isnan(res.tipping_point())
    assert "weaken the evidence" in said(res, max_bias=5)


@pytest.mark.parametrize("bound", [0, 0.2, 0.24, 0.25, 1])
def test_a_capped_test_says_when_it_is_the_experiments_own(bound, tmp_path):
    res = combine(Published(-0.564, 0.311), Published(-0.9, 0.29), corr=0.67)
    test = {"alpha": 0.025, "alternative": "smaller", "max_bias": bound, "max_alpha": 0.1}
    is_own = res.bias_bounds(**test)["p_value"][0] == pytest.approx(special.ndtr(-0.564 / 0.311))
    assert is_own == (bound > 0.24)
    assert ("nothing is borrowed" in said(res, **test)) == is_own
    res.report(tmp_path / "report.html", **test)
    assert ("could raise or lower" in (tmp_path / "report.html").read_text("utf-8")) != is_own


@pytest.mark.parametrize(("obs", "is_past"), [(1.5, False), (3.75, True)])
def test_a_tipping_point_comes_with_a_gap_that_is_past_it(obs, is_past):
    res = combine(Published(1.25, 1), Published(obs, 0.9))
    assert (obs - 1.25 > res.tipping_point()) == is_past
    assert ("past the tipping point: 2.5." in said(res, max_bias=1)) == is_past


def test_rows_gained_are_at_most_the_sources():
    res = quick(EXP, OBS.assign(y=OBS["treat"] + OBS["x"] + OBS["y"] / 100), lambdas=1)
    assert res.rows_gained == 800
    assert "Rows gained: 800" in notes(res)
    assert "ows gained" not in notes(quick(EXP, Published(1, 0.001)))


def test_a_ratio_where_its_logarithm_belongs_is_doubted():
    with pytest.warns(CVCIWarning, match="max_bias=1.2 is read as a logarithm"):
        assert "Warning: max_bias=1.2" in said(RATIO, max_bias=1.2)
    for method in RATIO.plot_tipping, RATIO.bias_bounds, RATIO.tipping_point, RATIO.ate_pvalue:
        with pytest.warns(CVCIWarning, match="value=1.8 is read as a logarithm"):
            method(value=1.8)
    legend = RATIO.plot_tipping(max_alpha=0.2).axes[0].get_legend()
    assert "capped at 20%" in legend.get_texts()[0].get_text()


@pytest.mark.parametrize(
    ("test", "message"),
    [
        ({"margin": -0.2}, "must be positive"),
        ({"margin": "1.3"}, "finite number"),
        ({"margin": np.nan}, "finite number"),
        ({"max_alpha": 0.1}, "there is no bound"),
        ({"max_bias": -1}, "0 or more"),
        ({"max_bias": 0.1, "max_alpha": 0.01}, "must be a number from alpha"),
    ],
)
def test_bad_tests(test, message):
    for method in RATIO.summary, RATIO.to_json:
        with pytest.raises(CVCIError, match=message):
            method(**test)


@pytest.mark.parametrize(
    ("value", "alpha", "text"),
    [
        (0.02496, 0.025, "0.02496"),
        (0.0251, 0.025, "0.025"),
        (0.0007, 0.0005, "0.001"),
        (1e-4, 0.05, "<0.001"),
    ],
)
def test_a_p_value_is_not_rounded_across_the_level(value, alpha, text):
    assert format_pvalue(value, alpha) == text
