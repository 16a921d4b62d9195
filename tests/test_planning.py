"""Planned power and error rates, against statsmodels and against full fits."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from samples import quick
from scipy import stats
from statsmodels.stats.power import TTestIndPower

from cvcistats import CVCIError, CVCIWarning, planning, simulate
from cvcistats._inference.planned_arms import inefficiency
from cvcistats._inference.planned_variances import Cells

SIDES = st.sampled_from([("larger", 1), ("smaller", -1), ("two-sided", 1)])


@given(st.floats(0.1, 0.35), st.floats(0, 0.6), SIDES)
def test_with_equal_arms_and_no_borrowing_it_is_the_t_test(size, r2, side):
    alternative, sign = side
    keywords = {"r2": r2, "alternative": alternative}
    effect = sign * size / np.sqrt(1 - r2)
    table = planning.power(3 * sign * size, 3, 120, **keywords)
    expected = TTestIndPower().power(effect, 60, 0.025, alternative=alternative)
    assert_allclose(table["power"], expected, rtol=1e-6)
    assert_allclose(table[["type_1_error", "bias"]], [[0.025, 0]] * 2, atol=1e-9)
    n_rows = planning.sample_size(3 * sign * size, 3, **keywords)
    below, enough = (
        TTestIndPower().power(effect, n / 2, 0.025, alternative=alternative)
        for n in (n_rows - 1, n_rows)
    )
    assert below < 0.8 <= enough


@pytest.mark.parametrize("external", ["controls", "both"])
def test_the_planned_size_has_the_power_and_keeps_the_level_within_the_bound(external):
    keywords = {"n_obs": 500, "max_bias": 0.08, "external": external}
    n_rows = planning.sample_size(0.3, 1, power=0.9, **keywords)
    table = planning.power(0.3, 1, n_rows, **keywords).query("method == 'bounded'")
    table = table.set_index("obs_bias")
    assert n_rows < planning.sample_size(0.3, 1, power=0.9)
    assert 0.9 <= table.loc[0, "power"] < 0.902
    assert table.loc[-0.08:0.08, "type_1_error"].max() == pytest.approx(0.025, abs=3e-4)
    assert table["type_1_error"].max() > 0.05


def test_it_predicts_full_fits():
    scenario = simulate.linear(120, 600, effect=0.35, n_covariates=1)
    keywords = {"biases": [0.1], "alpha": 0.05, "alternative": "two-sided", "max_bias": 0.1}
    fitted = simulate.run(scenario, n_runs=500, n_repeats=5, **keywords).set_index("estimator")
    planned = planning.power(0.35, 1, 120, n_obs=600, external="both", **keywords)
    fitted = fitted.loc[["experiment", "cvci", "bounded"]]
    for ours, theirs in ("power", "rejection"), ("coverage", "coverage"), ("bias", "bias"):
        gaps = planned[ours].to_numpy() - fitted[theirs]
        assert (gaps.abs() < 3 * fitted[f"{theirs}_se"]).all(), ours
    assert_allclose(planned["length"], fitted["length"], rtol=0.1)
    assert_allclose(planned["rmse"], np.sqrt(fitted["mse"]), rtol=0.12)


@pytest.mark.parametrize("sizes", [(80, 40, 300), (40, 80, 300), (80, 40, 200, 100)], ids=str)
@pytest.mark.parametrize("sd", [(1, 2), (2, 1)], ids=str)
def test_the_planned_variances_are_those_of_a_fit(sizes, sd):
    rng, cells = np.random.default_rng(0), Cells(np.array(sizes))
    frames = [
        pd.DataFrame({"treat": 1 - arm, "y": rng.normal(0, sd[arm], size)})
        for arm, size in zip(cells.arms, sizes, strict=True)
    ]
    tables = (pd.concat(part, ignore_index=True) for part in (frames[:2], frames[2:]))
    fitted = quick(*tables, "y ~ treat", n_repeats=200)._fit.test.variances
    planned = cells.estimated(np.array([frame["y"].var() for frame in frames]))
    assert_allclose(planned.covariance, fitted.covariance, rtol=0.01)
    assert planned.df == pytest.approx(fitted.df, rel=0.01)
    # A fit takes the source's degrees of freedom from its kurtosis, which a plan cannot know.
    assert_allclose(*stats.t.isf(0.025, [planned.obs_df, fitted.obs_df]), rtol=0.005)


def pooled_or_welch(effects, treated, controls, sizes):
    """Return whether the one-sided test rejects, given the arms' sample variances."""
    n, m = sizes
    welch = treated / n + controls / m
    pooled = ((n - 1) * treated + (m - 1) * controls) / (n + m - 2) * (1 / n + 1 / m)
    parts = np.where(pooled > welch, 1, [treated, controls])
    df = (parts[0] / n + parts[1] / m) ** 2 / (
        (parts[0] / n) ** 2 / (n - 1) + (parts[1] / m) ** 2 / (m - 1)
    )
    return effects > stats.t.isf(0.025, df) * np.sqrt(np.maximum(welch, pooled))


@pytest.mark.parametrize("sd", [(1, 1), (1.5, 1), (1, 1.5)], ids=str)
def test_unequal_arms_have_the_power_of_the_test_that_pools(sd):
    rng, sizes, n_runs = np.random.default_rng(0), np.array([80, 40]), 100_000
    effects = rng.normal(0.55, np.sqrt(np.square(sd) @ (1 / sizes)), n_runs)
    variances = [
        s**2 * rng.chisquare(n - 1, n_runs) / (n - 1) for s, n in zip(sd, sizes, strict=True)
    ]
    planned = planning.power(0.55, sd, 120, share_treated=2 / 3)["power"][0]
    assert planned == pytest.approx(pooled_or_welch(effects, *variances, sizes).mean(), abs=0.006)


@pytest.mark.parametrize("measure", ["difference", "ratio", "odds_ratio"])
def test_a_binary_plan_has_the_power_and_error_of_all_tables_of_counts(measure):
    counts, sizes = np.array(np.meshgrid(np.arange(1, 80), np.arange(1, 40))), (80, 40)
    risks = counts / np.reshape(sizes, (2, 1, 1))
    values, variances = {
        "difference": (risks, risks * (1 - risks)),
        "ratio": (np.log(risks), (1 - risks) / risks),
        "odds_ratio": (np.log(risks / (1 - risks)), 1 / (risks * (1 - risks))),
    }[measure]
    rejects = pooled_or_welch(values[0] - values[1], *variances * [[[80 / 79]], [[40 / 39]]], sizes)
    exact = [
        (rejects * stats.binom.pmf(counts[0], 80, p) * stats.binom.pmf(counts[1], 40, 0.25)).sum()
        for p in (0.5, 0.25)
    ]
    planned = planning.power(**planning.binary(0.5, 0.25, measure), n_exp=120, share_treated=2 / 3)
    assert_allclose(planned.loc[0, ["power", "type_1_error"]].tolist(), exact, atol=0.003)


def test_a_margin_leaves_the_true_risks_alone():
    plan = planning.binary(0.2, 0.2) | {"effect": -0.1, "alternative": "smaller"}
    assert planning.sample_size(**plan) == pytest.approx(2 * 7.849 * 0.32 / 0.1**2, rel=0.02)


def test_a_large_survival_trial_needs_schoenfelds_events():
    plan = planning.survival(0.9, 0.3)
    events = planning.sample_size(**plan, alternative="smaller") * np.mean(np.power(plan["sd"], -2))
    assert events == pytest.approx(4 * 7.849 / np.log(0.9) ** 2, rel=0.015)


@pytest.mark.parametrize(
    ("plan", "effect", "sd"),
    [
        (planning.binary(0.2, 0.5), -0.3, (0.4, 0.5)),
        (planning.binary(0.2, 0.5, "ratio"), np.log(0.4), (2, 1)),
        (planning.binary(0.2, 0.5, "odds_ratio"), np.log(0.25), (2.5, 2)),
        (planning.survival(1, 0.25), 0, (2, 2)),
        (planning.survival(2, 1), np.log(2), (1, 1)),
    ],
)
def test_an_outcome_is_a_plain_dict_that_can_be_copied(plan, effect, sd):
    assert type(plan) is dict
    assert plan == {"effect": pytest.approx(effect), "sd": pytest.approx(sd)}
    for copied in copy.deepcopy(plan), pickle.loads(pickle.dumps(plan)):
        assert copied["sd"].arms == plan["sd"].arms


def test_a_survival_plan_has_the_variance_of_coxs_model():
    plan, sizes = planning.survival(0.3, 0.95), np.array([40_000, 40_000])
    arms, rng = plan["sd"].arms, np.random.default_rng(0)
    times = rng.exponential(np.repeat([1 / arm.hazard for arm in arms], sizes))
    ends = rng.uniform(0.1, 1, len(times))
    assert np.mean((times < ends)[sizes[0] :]) == pytest.approx(0.95, abs=0.003)
    latest_first = np.argsort(-np.minimum(times, ends))
    treated = np.repeat([1, 0], sizes)[latest_first]
    shares = np.cumsum(0.3 * treated) / np.cumsum(0.3 * treated + 1 - treated)
    information = (shares * (1 - shares)) @ (times < ends)[latest_first]
    variances = np.square(plan["sd"]) / sizes
    assert variances @ inefficiency(arms, sizes) == pytest.approx(1 / information, rel=0.02)
    assert variances.sum() < 0.95 / information


def test_an_arm_of_under_two_rows_has_no_plan():
    for function in planning.power, planning.plot_power:
        with pytest.raises(CVCIError, match="at least 400 rows"):
            function(0.4, 1, 399, share_treated=0.995)
    assert planning.power(0.4, 1, 400, share_treated=0.995)["power"].between(0.02, 0.1).all()


def test_mistaken_outcomes():
    for name, call in (
        ("p_treated", lambda: planning.binary(15, 0.3)),
        ("p_control", lambda: planning.binary(0.1, 0)),
        ("measure", lambda: planning.binary(0.1, 0.2, "hazard_ratio")),
        ("hazard_ratio", lambda: planning.survival(-0.3, 0.5)),
        ("p_event", lambda: planning.survival(0.7, 60)),
    ):
        with pytest.raises(CVCIError, match=name):
            call()


def test_a_capped_plan_has_its_errors_and_saves_rows():
    bound = 0.25 * np.sqrt(4 / 199)
    plan = {"n_obs": 1000, "max_bias": bound, "max_alpha": 0.1}
    table = planning.power(0.4, 1, 199, biases=[bound, 10, -10], **plan)
    capped = table.query("method == 'bounded'")
    assert_allclose(capped["type_1_error"][:2], [0.025, 0.1], atol=2e-4)
    at_the_cap = TTestIndPower().power(0.4, 199 / 2, 0.1, alternative="larger")
    assert capped["power"].iloc[1] == pytest.approx(at_the_cap)
    assert capped["power"].iloc[2] > 0.71
    uncapped = planning.sample_size(0.4, 1, **plan | {"max_alpha": None})
    assert uncapped < planning.sample_size(0.4, 1, **plan) < 0.75 * 199
    assert planning.sample_size(0.4, 1, **plan | {"max_bias": np.inf}) == 199


@pytest.mark.parametrize("cap", [None, 0.2])
def test_a_large_binary_trial_is_planned_as_a_normal_one(cap):
    outcome = planning.binary(0.301, 0.3)
    plan = {"n_exp": 6e6, "n_obs": 1e7, "share_treated": 2 / 3, "max_bias": 1e-4, "max_alpha": cap}
    plan |= {"biases": [-5e-4, 0, 1e-3], "alpha": 0.05, "alternative": "two-sided"}
    counted, normal = (
        planning.power(outcome["effect"], sd, **plan)[["power", "type_1_error"]]
        for sd in (outcome["sd"], tuple(outcome["sd"]))
    )
    assert_allclose(counted, normal, atol=0.004)


def test_a_small_trial_warns():
    with pytest.warns(CVCIWarning, match="has 99 rows, and below 100"):
        planning.power(0.5, 1, 99)
    with pytest.warns(CVCIWarning, match="has 34 rows"):
        assert planning.sample_size(1, 1) == 34


def test_the_plot_draws_the_table():
    table = planning.power(0.4, 1, 150, n_obs=500, max_bias=0.05)
    _, power = planning.plot_power(table).axes[0].child_axes
    assert_allclose(power.lines[-1].get_ydata(), 100 * table.query("method == 'bounded'")["power"])


@pytest.mark.parametrize(
    "keywords",
    [
        {"sd": 0},
        {"effect": np.nan},
        {"effect": -1},
        {"r2": 1},
        {"share_treated": 1},
        {"n_obs": -1},
        {"max_bias": -0.1},
        {"max_bias": np.nan},
        {"external": "treated"},
        {"alternative": "greater"},
        {"alpha": 0.6},
        {"power": 80},
        {"sd": (1, 0)},
        {"sd": (1, 2, 3)},
        {"sd": "12"},
        {"max_bias": np.array([0.1, 0.2])},
        {"max_alpha": 0.1},
        {"max_alpha": 0.01, "max_bias": 0.1},
    ],
    ids=str,
)
def test_mistakes(keywords):
    with pytest.raises(CVCIError, match=next(iter(keywords))):
        planning.sample_size(**{"effect": 0.4, "sd": 1} | keywords)


def test_a_trial_that_the_bound_makes_needless_warns():
    with pytest.warns(CVCIWarning, match="would rest on max_bias"):
        planning.sample_size(0.4, 1, n_obs=5000, external="both", max_bias=0.01)
