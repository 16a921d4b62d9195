"""missing="adjust", and the warning under "drop"."""

import itertools
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from samples import FORMULA, notes, pair, quick
from scipy import special

from cvcistats import CVCIWarning, Published

EXP, OBS = pair()


def with_losses(n_rows, seed=0):
    """The effect is 1 on average, and the outcomes are lost where it is large."""
    exp, obs = (x.assign(y=x["y"] + x["x"] * x["treat"]) for x in pair(seed, n_rows))
    is_lost = np.random.default_rng((1, seed)).random(n_rows) < special.expit(exp["x"] - 1.5)
    return exp.assign(y=exp["y"].mask(is_lost)), obs


@pytest.mark.parametrize("method", ["aipw", "ipw", "difference", "aipw_split"])
def test_the_effect_is_that_of_all_randomised_rows(method):
    frames = with_losses(40_000)
    res = quick(*frames, missing="adjust", method=method)
    assert res.ate_exp == pytest.approx(1, abs=0.06)
    assert res.nobs_exp == 40_000
    assert "Their rows stay in the population" in notes(res)


def test_dropping_them_is_biased_and_warns():
    with pytest.warns(CVCIWarning, match='depends on the covariates.*missing="adjust"'):
        assert quick(*with_losses(40_000)).ate_exp < 0.85
    with pytest.warns(CVCIWarning, match="depends on the arm"):
        quick(EXP.assign(y=EXP["y"].mask((EXP["treat"] == 1) & (EXP.index % 3 == 0))), OBS)
    assert "loss of outcomes" not in notes(quick(EXP.assign(y=EXP["y"].iloc[30:]), OBS))


def test_weighting_agrees_with_statsmodels():
    exp, obs = with_losses(500)
    chances = smf.logit("seen ~ treat * (x + z)", exp.assign(seen=1 * exp["y"].notna())).fit(disp=0)
    expected = smf.wls("y ~ treat", exp, weights=1 / chances.predict(exp)).fit().params["treat"]
    assert quick(exp, obs, missing="adjust", method="ipw").ate_exp == pytest.approx(expected)


def test_a_missing_covariate_is_filled_in_beside_an_indicator():
    frames = [x.assign(x=x["x"].mask(x.index % 7 == 0)) for x in (EXP, OBS)]
    res = quick(*frames, missing="adjust", method="plugin")
    expected = [
        smf.ols(f"{FORMULA} + gap", x.assign(gap=x["x"].isna()).fillna(0)).fit().params["treat"]
        for x in frames
    ]
    assert [res.ate_exp, res.ate_obs] == pytest.approx(expected)
    assert "29 of 'x'" in notes(res)
    assert res.predict(frames[1]).notna().all()
    on_dask = quick(frames[0], dd.from_pandas(frames[1], 3), missing="adjust", method="plugin")
    assert on_dask.ate == pytest.approx(res.ate)


@pytest.mark.parametrize("arms", [[0], [1], [0, 1]])
def test_a_complete_source_gets_the_indicator_only_for_the_rows_that_it_borrows(arms):
    exp, obs = EXP.assign(x=EXP["x"].mask(EXP.index % 4 == 0)), OBS[OBS["treat"].isin(arms)]
    res = quick(exp, obs, missing="adjust", lambdas=1)
    rows = pd.concat([obs, exp[~exp["treat"].isin(arms)]])
    rows = rows.assign(x_missing=1 * rows["x"].isna(), x=rows["x"].fillna(exp["x"].median()))
    expected = smf.ols(FORMULA + (" + x_missing" if len(arms) == 1 else ""), rows).fit().params
    assert list(res.params.index) == list(expected.index)
    assert res.params[:4].tolist() == pytest.approx(expected[:4].tolist())


def test_complete_data_are_fitted_as_before():
    assert quick(EXP, OBS, missing="adjust").ate == quick(EXP, OBS).ate


def test_a_mean_without_covariates_is_that_of_the_observed_rows():
    exp = EXP.assign(y=EXP["y"].iloc[40:])
    res = quick(exp, OBS, "y ~ 1", missing="adjust")
    assert [res.ate_exp, res._fit.test.se_exp] == pytest.approx(
        [exp["y"].mean(), exp["y"].sem()], 0.01
    )


@pytest.mark.parametrize(
    ("correction", "kind"),
    [*itertools.product(["missing", "propensity"], ["table", "Published"]), ("target", "table")],
)
def test_a_borrowed_arm_is_corrected_as_in_the_experiment(correction, kind):
    """The effect is 0.5 + 0.8 x, and each design leaves the treated rows unlike the population."""
    rng, n_rows, shift = np.random.default_rng(0), 20_000, 0.5 * (correction == "target")
    x, in_obs = rng.normal(size=n_rows), rng.normal(shift, 1, n_rows)
    treat = rng.random(n_rows) < (special.expit(x) if correction == "propensity" else 0.5)
    y = x + treat * (0.5 + 0.8 * x) + rng.normal(size=n_rows)
    if correction == "missing":
        y[rng.random(n_rows) < special.expit(np.where(treat, x - 0.8, -1.2 - 0.6 * x))] = np.nan
    obs = pd.DataFrame({"y": in_obs + rng.normal(size=n_rows), "treat": 0, "x": in_obs})
    keyword = {correction: {"missing": "adjust", "propensity": "~ x", "target": "obs"}[correction]}
    exp = pd.DataFrame({"y": y, "treat": 1 * treat, "x": x})
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(extrapolation|near 0 or 1)")
        res = quick(
            exp,
            obs if kind == "table" else Published(0, 0.01, of="control"),
            "y ~ treat + x",
            **keyword,
        )
    assert res.ate_obs == pytest.approx(0.5 + 0.8 * shift, abs=3 * res.sources["std_err"].iloc[0])
    assert res.sources["std_err"].iloc[0] < 0.04


def test_a_later_tables_covariate_is_not_left_out_of_the_chances_in_silence():
    exp, obs = with_losses(500)
    formulas, other = {"a": "y ~ treat + x", "b": "y ~ treat"}, pair(1)[1]
    options = {"missing": "adjust", "method": "ipw"}
    chances = smf.logit("seen ~ treat * x", exp.assign(seen=1 * exp["y"].notna())).fit(disp=0)
    expected = smf.wls("y ~ treat", exp, weights=1 / chances.predict(exp)).fit().params["treat"]
    res = quick(exp, {"a": obs, "b": other}, formulas, "y ~ treat", **options)
    assert res.ate_exp == pytest.approx(expected)
    with pytest.warns(CVCIWarning, match="modelled without 'x'.*add them to formula_exp"):
        quick(exp, {"b": other, "a": obs}, formulas, "y ~ treat", **options)
    res = quick(exp, {"b": other, "a": obs}, formulas, "y ~ treat + x", **options)
    assert res.ate_exp == pytest.approx(expected)


def test_the_summary_names_a_covariate_that_only_formula_obs_brings_to_the_chances():
    exp, obs = with_losses(500)
    res = quick(exp, obs, "y ~ treat + x", "y ~ treat + z", missing="adjust")
    assert "only on the arm and on 'z', 'x', which must all date from before" in notes(res)


@pytest.mark.parametrize("engine", ["patsy", "formulaic"])
def test_an_indicator_whose_rows_were_all_dropped_gives_no_warning(engine):
    exp, obs = pair()
    obs.loc[:9, ["y", "z"]] = np.nan
    res = quick(exp, obs, missing="adjust", engine=engine)
    assert res.ate == pytest.approx(quick(exp, obs[10:], engine=engine).ate)
