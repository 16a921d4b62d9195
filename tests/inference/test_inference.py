"""The robust interval, clusters, weights, propensities and diagnostics."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import reference
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from samples import FORMULA, clustered, folds_for, normal_test, notes, pair, plan_of, quick, source
from scipy import special, stats

from cvcistats import CVCIWarning, cvci, datasets
from cvcistats._inference.robust import RobustTest
from cvcistats._inference.sensitivity import sensitivity
from cvcistats._inference.variances import Variances

EXP, OBS = pair()
RES = cvci(FORMULA, None, EXP, OBS)


@pytest.mark.parametrize(
    ("obs", "rho", "variance"), [(0.3, 0, 0.02), (-2.5, 0, 0.5), (1.5, 0.5, 0.6), (30, 0, 0.1)]
)
@pytest.mark.parametrize("value", [-2.2, -0.4, 1.0, 1.9])
def test_pvalue_equals_its_definition_by_brute_force(obs, rho, variance, value):
    z = -value
    mean = (obs - value - rho * z) / (1 - rho)
    spread = np.sqrt(1 + (variance - rho**2) / (1 - rho) ** 2)

    def ratio(x):
        return (stats.norm.pdf(x, mean, spread) + 0.03) / stats.norm.pdf(x)

    grid = special.ndtri((np.arange(400_000) + 0.5) / 400_000)
    test = normal_test(0.0, obs, variance, rho)
    assert test.pvalue(value) == pytest.approx(np.mean(ratio(grid) >= ratio(z)), abs=1e-5)


def test_with_several_sources_the_prior_is_the_mean_of_their_terms():
    res = quick(EXP, {"near": OBS, "far": pair(1, bias=-0.5)[1]})
    test = res._fit.test
    value, errors = res.ate_exp + 1.5 * test.se_exp, test.variances.std_errors[1:]
    means, spreads = (test.ate_obs - value) / test.se_exp, np.hypot(1, errors / test.se_exp)

    def ratio(x):
        return (stats.norm.pdf(np.c_[x], means, spreads).mean(axis=1) + 0.03) / stats.norm.pdf(x)

    score = special.ndtri(stats.t.cdf([-1.5], test.variances.df))
    grid = special.ndtri((np.arange(100_000) + 0.5) / 100_000)
    assert res.ate_pvalue(value) == pytest.approx(np.mean(ratio(grid) >= ratio(score)), abs=2e-5)


@pytest.mark.parametrize("bias", [0, 1.5, 2.5, 4, 20])
@pytest.mark.parametrize("rho", [0, 0.5])
def test_size_is_exact_in_the_normal_model(bias, rho):
    exp, noise = np.random.default_rng(0).normal(size=(2, 100_000))
    test = normal_test(exp, bias + rho * exp + 0.2 * noise, rho**2 + 0.04, rho)
    assert np.mean(test.pvalue(0.0) < 0.05) == pytest.approx(0.05, abs=0.0025)


@settings(max_examples=150)
@given(
    st.floats(-8, 8),
    st.floats(-0.5, 0.99),
    st.floats(0, 3),
    st.floats(2, 500),
    st.sampled_from([0.5, 0.1, 0.05, 0.001]),
)
def test_interval_is_exactly_the_values_not_rejected(obs, rho, noise, df, alpha):
    test = normal_test(0.0, obs, rho**2 + noise, rho, df)
    lower, upper = test.interval(alpha)
    assert test.pvalue(np.array([lower, upper])) == pytest.approx(alpha, rel=1e-4)
    values = np.linspace(3 * lower - 1, 3 * upper + 1, 500)
    assert ((test.pvalue(values) > alpha) == ((lower < values) & (values < upper))).all()


@pytest.mark.parametrize("method", ["robust", "percentile", "normal"])
@pytest.mark.parametrize("alpha", [0.01, 0.05, 0.2])
def test_pvalue_and_interval_agree(method, alpha):
    for end in RES.ate_conf_int(alpha, method):
        assert RES.ate_pvalue(end, method) == pytest.approx(alpha, rel=1e-5)


def test_robust_is_the_default_and_coefficients_keep_their_meaning():
    assert (
        RES.ate_conf_int() == RES.ate_conf_int(0.05, "robust") != RES.ate_conf_int(0.05, "normal")
    )
    assert tuple(RES.conf_int().loc["treat"]) == pytest.approx(RES.ate_conf_int(method="normal"))
    assert_allclose(RES.pvalues, 2 * stats.norm.sf(abs(RES.params / RES.bse)))


@pytest.mark.parametrize(("spread", "is_pooled"), [(3, False), (1 / 3, True)])
def test_at_large_bias_the_interval_is_welchs_or_the_pooled_one_if_longer(spread, is_pooled):
    exp = source(np.random.default_rng(1), 40, share=0.25)
    exp["y"] *= np.where(exp["treat"], spread, 1)
    res = quick(exp, OBS.assign(y=OBS["y"] + 90 * OBS["treat"]), "y ~ treat", method="difference")
    arms = [exp.loc[exp["treat"] == arm, "y"] for arm in (1, 0)]
    textbook = stats.ttest_ind(*arms, equal_var=is_pooled)
    assert res._fit.test.se_exp == pytest.approx(res.ate_exp / textbook.statistic)
    if not is_pooled:
        assert_allclose(res.ate_conf_int(), textbook.confidence_interval(), rtol=1e-4)


@pytest.mark.parametrize("bias", [0, 1.5])
def test_coverage_in_a_short_simulation(bias):
    fits = [quick(*pair(seed, 100, 1000, bias * 0.2)) for seed in range(300)]
    covered = [lower < 1 < upper for lower, upper in (res.ate_conf_int() for res in fits)]
    assert np.mean(covered) == pytest.approx(0.95, abs=0.035)


@pytest.mark.parametrize("randomised_within", [False, True])
@pytest.mark.parametrize("weights", [None, "w"])
def test_clustered_and_weighted_ends_agree_with_statsmodels(randomised_within, weights):
    exp, obs = clustered(0, 80, randomised_within), clustered(1, 200, randomised_within)
    obs["cluster"] += 80
    keywords = {
        "groups": "cluster",
        "weights": weights,
        "method": "plugin",
        "n_boot": 2000,
        "n_repeats": 1,
    }
    on_exp, on_obs = (
        smf.wls(FORMULA, frame, weights=frame["w"] if weights else 1).fit(
            cov_type="cluster", cov_kwds={"groups": frame["cluster"]}
        )
        for frame in (exp, obs)
    )
    res = quick(exp, obs, lambdas=1, **keywords)
    assert_allclose(res.params, on_obs.params, atol=1e-10)
    assert_allclose(res.bse, on_obs.bse, rtol=0.1)
    res = quick(exp, obs, lambdas=0, **keywords)
    assert res.ate == pytest.approx(on_exp.params["treat"])
    assert res.ate_se == pytest.approx(on_exp.bse["treat"], rel=0.1)
    errors = [on_exp.bse["treat"], on_obs.bse["treat"]]
    assert_allclose(res._fit.test.variances.std_errors, errors, rtol=0.04)


def test_weights_alone_agree_with_statsmodels():
    obs = OBS.assign(w=OBS["w"] ** 3)
    res = quick(EXP, obs, weights={"obs": "w"}, lambdas=1, n_boot=2000)
    expected = smf.wls(FORMULA, obs, weights=obs["w"]).fit(cov_type="HC1")
    assert_allclose(res.params, expected.params, atol=1e-10)
    assert_allclose(res.bse, expected.bse, rtol=0.1)


def test_clusters_stay_whole_and_set_the_degrees_of_freedom():
    exp = clustered(0, 12, randomised_within=False)
    with pytest.warns(CVCIWarning, match="only 12 clusters of 'cluster'"):
        res = quick(exp, OBS, groups={"exp": "cluster"}, method="difference")
    plan = plan_of(res)
    labels = plan.splitter.split(plan.originals[0], 5, np.random.default_rng(0)).labels
    by_row = pd.DataFrame(labels[:, plan.units.of_row].T)
    assert (by_row.groupby(exp["cluster"]).nunique() == 1).all(axis=None)
    means = exp.groupby("cluster")["y"].mean()
    welch = stats.ttest_ind(means[::2], means[1::2], equal_var=False)
    assert res._fit.test.variances.df == pytest.approx(welch.df)


@pytest.mark.parametrize("method", ["aipw", "ipw"])
def test_propensities(method):
    rng = np.random.default_rng(2)
    exp = source(rng, 400, effect=0).assign(chance=lambda f: special.expit(0.8 * f["x"]))
    exp["treat"] = (rng.random(400) < exp["chance"]).astype(int)
    folds, x, y = folds_for(exp), reference.design(exp, ["z"]), exp["y"].to_numpy()
    fitted = smf.logit("treat ~ x", exp).fit(disp=0).predict()
    for given_as, values in (0.4, 0.4), ("chance", exp["chance"].to_numpy()), ("~ x", fitted):
        res = quick(
            exp, OBS, FORMULA, "y ~ treat + z", method=method, propensity=given_as, folds=folds
        )
        assert res.ate_exp == pytest.approx(
            reference.estimator(method, x, y, folds, values)(folds >= 0), abs=1e-7
        )


def test_a_propensity_formula_is_refitted_in_the_bootstrap():
    # Estimating the propensity adjusts for x, which only a refit can show.
    known, refitted = (
        quick(EXP, OBS, "y ~ treat", method="ipw", propensity=p, lambdas=0, n_boot=1000).ate_se
        for p in (0.5, "~ x + z")
    )
    assert refitted == pytest.approx(smf.ols(FORMULA, EXP).fit().bse["treat"], rel=0.1)
    assert known > 1.2 * refitted


@pytest.mark.filterwarnings("ignore:The outcome of data_exp has a skewness")
def test_extreme_propensities_are_reported():
    with pytest.warns(CVCIWarning, match="near 0 or 1.*0.01"):
        quick(EXP.assign(chance=np.where(EXP.index < 3, 0.01, 0.5)), OBS, propensity="chance")


def test_swapped_frames_warn_unless_a_propensity_is_given():
    nsw, psid = datasets.load_lalonde()
    survey = pd.concat([psid, nsw[nsw["treat"] == 1].assign(re78=lambda f: f.re78 + 1)])
    with pytest.warns(CVCIWarning, match="swapped"):
        quick(survey, nsw, "re78 ~ treat + age + re75")
    assert "swapped" not in notes(quick(survey, nsw, "re78 ~ treat + age + re75", propensity=0.07))


def test_true_experiments_do_not_look_swapped():
    for seed in range(60):
        assert "swapped" not in notes(quick(*pair(seed, 60, 100), FORMULA + " + site + w"))


def test_outcomes_in_different_units_warn():
    with pytest.warns(CVCIWarning, match="different units"):
        quick(EXP, OBS.assign(y=OBS["y"] / 1000))


def test_sensitivity_predicts_a_simulation():
    from cvcistats import simulate

    scenario = simulate.linear(400, 8000, n_covariates=1)
    fit = cvci(scenario.formula_obs, None, *scenario.draw())._fit
    biases = fit.test.se_exp * np.array([0, 1.5, 3, 10])
    curves = sensitivity(fit.by_row.replicate_fold_estimates, fit.test, None, biases, 0.05)
    mse = simulate.run(scenario, biases=biases, n_runs=400, n_repeats=5).pivot(
        index="obs_bias", columns="estimator", values="mse"
    )
    assert_allclose(curves.relative_rmse, np.sqrt(mse["cvci"] / mse["experiment"]), atol=0.1)
    assert_allclose(curves.coverage["robust"], 0.95, atol=0.025)
    assert curves.coverage["normal"][1] < 0.85


@pytest.mark.parametrize("seed", range(8))
def test_equal_arms_have_welchs_degrees_of_freedom_whatever_the_rounding(seed):
    exp, obs = pair(seed, n_exp=40, n_obs=50)
    res = quick(exp, obs, "y ~ treat", method="difference")
    arms = (exp.loc[exp["treat"] == arm, "y"] for arm in (1, 0))
    assert res._fit.test.variances.df == pytest.approx(stats.ttest_ind(*arms, equal_var=False).df)


def test_many_trials_at_once_are_tested_as_each_is_alone():
    # The last two have a source that the test cannot use, and the first a skewed outcome.
    settings = (0.3, 0.02, 0, 5), (-2.5, 0.5, 0, 40), (1.5, 0.6, 0.5, 9), (1, 1, 0.97, 20)
    alone = []
    for exp, (obs, variance, rho, df) in enumerate([*settings, (1, 0, 0, 7)]):
        test = normal_test(exp / 2, obs, variance, rho)
        skewness = 0.2 if exp else -0.3
        alone.append(replace(test, variances=replace(test.variances, df=df, skewness=skewness)))
    together = RobustTest(
        np.array([test.ate_exp for test in alone]),
        np.array([test.ate_obs for test in alone]),
        Variances.of_trials([test.variances for test in alone]),
    )
    assert [test.borrows for test in alone] == [True, True, True, False, False]
    limits = np.array(together.limits(0.1))
    assert_allclose(limits.T, [test.interval(0.1) for test in alone], rtol=1e-9)
    assert_allclose(together.pvalue(limits), 0.1, rtol=1e-9)
    for side in "two-sided", "larger", "smaller":
        assert_allclose(together.pvalue(0.1, side), [test.pvalue(0.1, side) for test in alone])
