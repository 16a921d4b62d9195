import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from published import GRID
from samples import pair, quick
from scipy import stats

from cvcistats import CVCIError, cvci, simulate
from cvcistats._core.running import Stream, generator
from cvcistats.simulate._runner import _BATCH_ROWS

EXP, OBS = pair()


def runs_of(scenario, n_runs, batch_size=100):
    """The data sets behind the first runs of seed 0."""
    exp, obs = scenario._stack(generator(0, Stream.SIMULATION), batch_size)
    for run in range(n_runs):
        yield (
            exp.iloc[run * scenario.n_exp :][: scenario.n_exp],
            obs.iloc[run * scenario.n_obs :][: scenario.n_obs],
        )


def test_a_run_is_the_public_fit_on_that_runs_data():
    scenario = simulate.linear(30, 100, bias=0.4, n_covariates=2)
    found = simulate.estimates(scenario, n_folds="loo", n_runs=5)
    for index, (exp, obs) in enumerate(runs_of(scenario, 5)):
        res = quick(exp, obs, scenario.formula_obs, n_folds="loo")
        pooled = smf.ols(scenario.formula_obs, pd.concat([exp, obs])).fit().params["treat"]
        assert_allclose(
            found.loc[index], [res.lambda_, res.weight, res.ate, res.ate_exp, res.ate_obs, pooled]
        )


@pytest.mark.parametrize(
    ("scenario", "settings", "test"),
    [
        (simulate.no_covariates(30, 60, 0.3), {}, {"max_bias": 0.1}),
        (simulate.linear(31, 100, n_covariates=2), {}, {"max_bias": 0.1, "max_alpha": 0.4}),
        (simulate.linear(60, 100, n_covariates=1), {"method": "plugin"}, {"alternative": "larger"}),
        (simulate.linear(60, 100, n_covariates=1), {"method": "aipw_split"}, {}),
        (simulate.semi_synthetic("y ~ treat * x", None, EXP, OBS), {"n_folds": "loo"}, {}),
    ],
)
def test_runs_are_tested_as_the_public_fit_tests_each(scenario, settings, test):
    settings, test = {"n_repeats": 3, **settings}, {"max_bias": 0.05, **test}
    side = test.get("alternative", "two-sided")
    level = 0.2 if side == "two-sided" else 0.4
    table = simulate.run(scenario, n_runs=3, alpha=0.2, **settings, **test).set_index("estimator")
    size = min(100, _BATCH_ROWS // (scenario.n_obs + 20 * scenario.n_exp))
    robust, bounded = [], []
    for exp, obs in runs_of(scenario, 3, size):
        res = cvci(scenario.formula_obs, None, exp, obs, n_boot=0, **settings)
        robust.append([*res.ate_conf_int(level), res.ate_pvalue(alternative=side)])
        limits = res.bias_bounds(alpha=level, **test | {"alternative": "two-sided"}).iloc[0]
        own = res.bias_bounds(alpha=0.2, **test).iloc[0]
        bounded.append([limits["ci_lower"], limits["ci_upper"], own["p_value"], own["estimate"]])
    for name, found in ("cvci", robust), ("bounded", bounded):
        lower, upper, pvalues = np.transpose(found)[:3]
        covered = (lower <= scenario.effect) & (scenario.effect <= upper)
        assert_allclose(
            table.loc[name, ["length", "coverage", "rejection"]].astype(float),
            np.mean([upper - lower, covered, pvalues < 0.2], axis=1),
        )
    estimate = np.mean(bounded, axis=0)[3]
    assert table.loc["bounded", "bias"] + scenario.effect == pytest.approx(estimate)


def test_the_t_test_baseline_pools_when_the_test_does_not_reject():
    scenario = simulate.no_covariates(30, 60, bias=0.4)
    expected = [
        exp["y"].mean()
        if stats.ttest_ind(exp["y"], obs["y"], equal_var=False).pvalue < 0.05
        else pd.concat([exp, obs])["y"].mean()
        for exp, obs in runs_of(scenario, 30)
    ]
    assert_allclose(
        simulate.estimates(scenario, n_runs=30, n_repeats=1)["test_then_pool"], expected
    )


def test_errors_match_theory_within_their_stated_precision():
    table = simulate.run(
        simulate.no_covariates(noise=2),
        biases=[0, 0.3],
        n_exp=[50, 100],
        n_obs=[200],
        n_runs=2000,
        n_repeats=1,
    )
    exp, obs = (table[table["estimator"] == name] for name in ("experiment", "observational"))
    assert len(exp) == 4
    assert (abs(exp["mse"] - 4 / exp["n_exp"]) < 4 * exp["mse_se"]).all()
    assert (abs(obs["bias"] - obs["obs_bias"]) < 4 * obs["bias_se"]).all()
    assert_allclose(exp["mse_se"], np.sqrt(2 / 2000) * exp["mse"], rtol=0.15)
    assert_allclose(exp["sd_se"], exp["sd"] / np.sqrt(2 * 2000), rtol=0.15)
    assert table.dropna()["estimator"].unique().tolist() == ["cvci"]


def test_the_default_beats_the_papers_half_split():
    settings = {"biases": [0, 0.25, 0.75, 2, 200], "n_runs": 500}
    ours = simulate.run(simulate.linear(), n_repeats=20, **settings)
    papers = simulate.run(
        simulate.linear(), method="aipw_split", n_repeats=1, lambdas=GRID, **settings
    )
    ratios = (ours["mse"] / papers["mse"]).groupby(ours["estimator"])
    assert_allclose(ratios.get_group("observational"), 1)  # the same data
    assert ratios.get_group("cvci").max() <= 0.65
    assert ratios.get_group("cvci").iloc[[0, -1]].max() < 0.5


def test_workers_do_not_change_the_numbers(capsys):
    settings = {"biases": [0, 1], "n_runs": 250, "n_repeats": 2}
    alone = simulate.run(simulate.linear(), progress=True, **settings)
    assert "runs" in capsys.readouterr().err
    pd.testing.assert_frame_equal(
        simulate.run(simulate.linear(), n_jobs=2, **settings), alone, check_exact=True
    )
    assert not capsys.readouterr().err


def test_semi_synthetic_data_follow_the_users_own_fits():
    def curved(x):
        return np.tanh(x)

    formula = "np.log(positive) ~ treat * curved(x) + site"
    exp, obs = (
        frame.assign(treat=np.where(frame["treat"], "drug", "placebo")) for frame in (EXP, OBS)
    )
    scenario = simulate.semi_synthetic(formula, None, exp, obs, treated="drug")
    fitted = smf.ols(formula, EXP).fit()
    assert scenario.effect == pytest.approx(
        (fitted.predict(EXP.assign(treat=1)) - fitted.predict(EXP.assign(treat=0))).mean()
    )
    drawn, _ = scenario.draw()
    assert drawn["x"].equals(EXP["x"])
    assert (drawn["simulated_outcome"] - fitted.fittedvalues).std() == pytest.approx(
        fitted.scale**0.5, rel=0.15
    )

    table = simulate.run(scenario, biases=[0, 0.5], n_exp=[100, 300], n_runs=200, n_repeats=2)
    for name, expected in ("experiment", 0), ("observational", table["obs_bias"]):
        misses = (table["bias"] - expected) / table["bias_se"]
        assert (misses[table["estimator"] == name].abs() < 4).all()


@pytest.mark.parametrize("lacking", [[], ["x"]])
def test_semi_synthetic_bias_is_as_stated_when_the_effect_varies_and_rows_are_thinned(lacking):
    exp, obs = (x.assign(y=x["treat"] * x["x"] + 1e-4 * x["y"]) for x in (EXP, OBS))
    formula_exp = "y ~ treat" if lacking else None
    scenario = simulate.semi_synthetic("y ~ treat * x", formula_exp, exp.drop(columns=lacking), obs)
    table = simulate.run(scenario, biases=[0.5], n_exp=[40], n_obs=[60], n_runs=2, n_repeats=1)
    assert table.set_index("estimator")["bias"]["observational"] == pytest.approx(0.5, abs=1e-3)


def test_semi_synthetic_bias_goes_to_the_sources_own_arm():
    scenario = simulate.semi_synthetic("y ~ treat", None, EXP, OBS[OBS["treat"] == 0])
    table = simulate.run(scenario, biases=[0, 1], n_runs=20, n_repeats=1)
    moved = table.pivot(index="obs_bias", columns="estimator", values="bias").diff().iloc[1]
    assert moved["observational"] == pytest.approx(1)
    assert moved["pooled"] == pytest.approx(560 / 660)


def test_mistakes():
    for call, message in (
        (lambda: simulate.run(simulate.linear), "must come from calling"),
        (lambda: simulate.run(simulate.linear(), n_runs=10**9), "out of range"),
        (lambda: simulate.run(simulate.linear(), biases=[np.inf]), "finite"),
        (lambda: simulate.run(simulate.linear(8)), "too few for 5 folds"),
        (lambda: simulate.linear(noise=0), "positive"),
        (lambda: simulate.plot(simulate.run(simulate.linear(), n_runs=5)), "exactly one"),
    ):
        with pytest.raises(CVCIError, match=message):
            call()


def test_a_cap_holds_the_error_that_a_wrong_bound_lets_go():
    scenario = simulate.linear(effect=0, bias=3, n_covariates=0)
    test = {"alpha": 0.025, "alternative": "larger"}
    runs = {"n_runs": 20, "n_repeats": 1}
    uncapped, capped, alone = (
        simulate.run(scenario, **runs, **test | keywords).set_index("estimator")["rejection"]
        for keywords in ({"max_bias": 0.05}, {"max_bias": 0.05, "max_alpha": 0.3}, {"alpha": 0.3})
    )
    assert uncapped["bounded"] == 1
    assert 0 < capped["bounded"] == alone["experiment"] < 1
    for keywords, missing in (test, "max_bias"), ({"max_bias": 0}, "need alpha"):
        with pytest.raises(CVCIError, match=missing):
            simulate.run(scenario, max_alpha=0.1, **keywords)
