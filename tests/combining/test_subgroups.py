"""by=: a level and a pattern, each borrowed by its own weight."""

import dask.dataframe as dd
import numpy as np
import pytest
import reference
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from samples import notes, pair, quick, with_times

from cvcistats import CVCIError, CVCIWarning

EXP, OBS = pair(n_exp=400, n_obs=2000, bias=0.1)
SITES = sorted(EXP["site"].unique())


def effects_by_site(frame):
    return frame.groupby(["site", "treat"])["y"].mean().unstack().diff(axis=1)[1].to_numpy()


@pytest.mark.parametrize("seed", range(4))
def test_against_the_literal_version(seed):
    exp, obs = pair(seed, 400, 2000, bias=0.2)
    folds = exp.groupby(["site", "treat"]).cumcount().to_numpy() % 5
    estimate = reference.estimator(
        "difference", reference.design(exp, []), exp["y"].to_numpy(), folds
    )
    expected = reference.subgroups(estimate, folds, exp["site"].to_numpy(), effects_by_site(obs))
    res = quick(exp, obs, "y ~ treat", by="site", method="difference", folds=folds)
    table = res.effects()
    assert list(table.index) == ["overall", *SITES]
    assert_allclose(table["estimate"][1:], expected, atol=1e-4)
    assert_allclose(table["estimate_exp"][1:], effects_by_site(exp))
    assert np.average(table["estimate"][1:], weights=table["nobs_exp"][1:]) == pytest.approx(
        res.ate
    )


def test_a_common_bias_does_not_spoil_the_pattern():
    near, far = (
        quick(EXP, OBS.assign(y=OBS["y"] + bias * OBS["treat"]), by="site").effects()[1:]
        for bias in (0, 50)
    )
    columns = ["ci_lower", "ci_upper", "p_value", "weight"]
    assert_allclose(near[columns], far[columns], atol=1e-6)


def test_a_subgroups_test_takes_the_source_minus_its_mean_gap_in_the_other_subgroups():
    exp = EXP.groupby(["site", "treat"]).head(35)  # equal arms, which pooling leaves alone
    exp = exp[(exp["site"] != "west") | (exp.groupby(["site", "treat"]).cumcount() < 15)]
    tests = quick(exp, OBS, "y ~ treat", by="site", method="difference")._fit.subgroups.tests
    in_exp, in_obs = (x.groupby(["site", "treat"])["y"] for x in (exp, OBS))
    welch = in_exp.var() / in_exp.size(), in_obs.var() / (in_obs.size() - 1)  # the second is HC3
    covariance = np.diag(np.concatenate([x.groupby("site").sum() for x in welch]))
    effects = np.append(effects_by_site(exp), effects_by_site(OBS))
    for own, test in zip(np.eye(4), tests, strict=True):
        others = exp.groupby("site").size().to_numpy() * (1 - own)
        others /= others.sum()
        combinations = np.block([[own, 0 * own], [others, own - others]])
        assert_allclose([test.ate_exp, *test.ate_obs], combinations @ effects)
        expected = combinations @ covariance @ combinations.T
        assert_allclose(test.variances.covariance, expected, rtol=0.04, atol=1e-12)


@pytest.mark.parametrize(
    ("formula", "measure"), [("y ~ treat", None), ("Surv(time, died) ~ treat", "hazard_ratio")]
)
def test_the_overall_variances_allow_for_the_subgroups_shares_being_estimates(formula, measure):
    def with_a_pattern(frame):
        frame = with_times(frame).assign(half=frame.groupby("treat").cumcount() % 2)
        gain = 3 * frame["treat"] * frame["half"]
        return frame.assign(y=frame["y"] + 2 * gain, time=frame["time"] * np.exp(gain))

    frames, keywords = list(map(with_a_pattern, (EXP, OBS))), {"method": "difference"}
    keywords |= {"formula": formula, "measure": measure}
    halves = [quick(*(x[x["half"] == k] for x in frames), **keywords)._fit.test for k in (0, 1)]
    effects = np.array([[x.ate_exp, *x.ate_obs] for x in halves])
    expected = sum(x.variances.covariance for x in halves) / 4 + np.cov(effects.T, ddof=0) / len(
        EXP
    )
    covariance = quick(*frames, by="half", **keywords)._fit.test.variances.covariance
    assert_allclose(covariance, expected, rtol=0.03)


def test_coverage_in_a_short_simulation():
    covers = []
    for seed in range(120):
        exp, obs = pair(seed, 300, 1500)
        obs["y"] += 0.4 * obs["treat"] * (obs["site"] == "west")
        tests = quick(exp, obs, by="site", n_repeats=1)._fit.subgroups.tests
        covers += [test.pvalue(1.0) > 0.05 for test in tests]
    assert np.mean(covers) == pytest.approx(0.95, abs=0.03)


def test_heterogeneity_agrees_with_statsmodels():
    exp = EXP.assign(y=EXP["y"] + 0.6 * EXP["treat"] * (EXP["site"] == "west"))
    res = quick(exp, OBS, "y ~ treat", by="site", method="difference")
    fit = smf.ols("y ~ treat * site", exp).fit(cov_type="HC2", use_t=True)
    expected = fit.wald_test_terms(scalar=True).table.loc["treat:site", "pvalue"]
    assert res._fit.subgroups.heterogeneity_pvalue == pytest.approx(expected, rel=0.2, abs=0.002)
    assert "not adjusted for multiplicity" in notes(res)


def test_a_subgroup_that_the_source_lacks_keeps_the_experiments_pattern():
    res = quick(EXP, OBS[OBS["site"] != "west"], by="site")
    west = res.effects().loc["west"]
    assert west["estimate"] - res.ate == pytest.approx(west["estimate_exp"] - res.ate_exp)
    assert (west["weight"], np.isnan(west["estimate_obs"])) == (0, True)
    assert "lacks the subgroup 'west'" in notes(res)


def test_on_dask():
    small, large = (quick(EXP, obs, by="site").effects() for obs in (OBS, dd.from_pandas(OBS, 3)))
    assert_allclose(large["estimate"], small["estimate"])


def test_an_interaction_in_the_formula_points_to_by():
    with pytest.warns(CVCIWarning, match="'treat:x' comes from data_obs alone.*by="):
        quick(EXP, OBS, "y ~ treat * x")
    assert "alone: the experiment" not in notes(quick(EXP, OBS, "y ~ treat * site", by="site"))


@pytest.mark.parametrize(
    ("by", "message"),
    [
        ("x", "continuous.*pd.qcut"),
        ("name", "80 levels"),
        ("rare", "in the subgroup rare = True, too few for 5 folds"),
        ("treat", "baseline covariate"),
        ("absent", "'absent'"),
        (["site"], "one column|a column"),
    ],
)
def test_mistakes(by, message):
    frames = [x.assign(name=(x.index % 80).astype(str), rare=x.index < 8) for x in (EXP, OBS)]
    with pytest.raises(CVCIError, match=message):
        quick(*frames, by=by)


@pytest.mark.parametrize("dtype", ["Float64", "double[pyarrow]", "int8[pyarrow]"])
def test_the_levels_may_be_any_kind_of_number(dtype):
    found, expected = (
        quick(
            *(x.assign(third=x.index % 3).astype({"third": kind}) for x in (EXP, OBS)), by="third"
        )
        for kind in (dtype, int)
    )
    assert_allclose(found.effects(), expected.effects())


def test_a_subgroup_with_few_events_warns_or_is_refused():
    in_cell = (EXP["site"] == "west") & (EXP["treat"] == 1)
    exp = EXP.assign(event=EXP["event"].mask(in_cell, EXP.index == in_cell.idxmax()).astype(int))
    keywords = {"by": "site", "measure": "ratio"}
    with pytest.warns(
        CVCIWarning, match="only 1 events or non-events in the subgroup site = 'west'"
    ):
        quick(exp, OBS, "event ~ treat", **keywords)
    # Adjusting for this imbalance takes that arm's risk below 0.
    with pytest.raises(CVCIError, match="subgroup site = 'west' of data_exp has too few events"):
        quick(exp.assign(x=exp["x"] + in_cell), OBS, "event ~ treat + x", **keywords)
