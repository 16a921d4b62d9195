"""Each arm's own figures, against pandas and statsmodels. The data are simulated."""

from dataclasses import replace

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from samples import pair, quick, with_times
from statsmodels.duration.survfunc import CumIncidenceRight, SurvfuncRight
from statsmodels.genmod import families

from cvcistats import CVCIError, CVCIResults, Published

EXP, OBS = (with_times(frame, digits=6) for frame in pair())
ARMS = {
    (name, arm): frame[frame["treat"] == level]
    for name, frame in (("data_exp", EXP), ("data_obs", OBS))
    for arm, level in (("treated", 1), ("control", 0))
}


@pytest.mark.parametrize("keywords", [{}, {"reweight": True, "by": "site"}])
def test_means_and_risks_are_unadjusted(keywords):
    means, risks = (quick(EXP, OBS, f"{y} ~ treat + x", **keywords).arms for y in ("y", "event"))
    assert list(means.index) == list(ARMS)
    assert list(means) == ["nobs", "estimate", "std_err"]
    assert_allclose(means, [x["y"].agg(["size", "mean", "sem"]) for x in ARMS.values()])
    assert_allclose(risks, [x["event"].agg(["size", "sum", "mean", "sem"]) for x in ARMS.values()])


@pytest.mark.parametrize("is_partitioned", [False, True])
@pytest.mark.parametrize("groups", [None, "cluster"])
def test_a_rate_with_weights_and_clusters(groups, is_partitioned):
    obs = dd.from_pandas(OBS, npartitions=3) if is_partitioned else OBS
    keywords = {"family": families.Poisson(), "offset": "log_time", "weights": "w"}
    arms = quick(EXP, obs, "count ~ treat", groups=groups, measure="ratio", **keywords).arms
    for key, rows in ARMS.items():
        rows = rows.assign(time=np.exp(rows["log_time"]))
        model = smf.wls("I(count / time) ~ 1", rows, weights=rows["w"] * rows["time"])
        units = rows[groups] if groups else np.arange(len(rows))
        fit = model.fit(cov_type="cluster", cov_kwds={"groups": units})
        assert_allclose(arms.loc[key][:3], [len(rows), rows["count"].sum(), fit.params.iloc[0]])
        # In partitions, a few clusters share a bucket.
        tolerance = 0.02 if groups and is_partitioned else 1e-8
        assert arms.loc[key, "std_err"] == pytest.approx(fit.bse.iloc[0], rel=tolerance)


def test_survival_is_kaplan_and_meiers_with_greenwoods_error():
    keywords = {"measure": "survival", "horizon": 1, "reweight": True, "by": "site"}
    arms = quick(
        EXP, OBS, "Surv(time, died) ~ treat + x", "Surv(time, died) ~ treat + x", **keywords
    ).arms
    for key, rows in ARMS.items():
        curve = SurvfuncRight(rows["time"], rows["died"])
        last = np.searchsorted(curve.surv_times, 1, side="right") - 1
        events = rows.query("time <= 1")["died"].sum()
        expected = [len(rows), events, curve.surv_prob[last], curve.surv_prob_se[last]]
        assert_allclose(arms.loc[key], expected)


@pytest.mark.filterwarnings("ignore::RuntimeWarning:statsmodels")
def test_incidence_is_aalen_and_johansens():
    formula = "Surv(time, (died == 1) & (z > 0), competing=(died == 1) & (z <= 0)) ~ treat + x"
    arms = quick(EXP, OBS, formula, horizon=1).arms
    for key, rows in ARMS.items():
        curve = CumIncidenceRight(rows["time"], rows["died"] * np.where(rows["z"] > 0, 1, 2))
        assert arms.loc[key, "estimate"] == pytest.approx(curve.cinc[0][curve.times <= 1][-1])


def test_a_hazard_ratio_has_median_times():
    arms = quick(EXP, OBS, "Surv(time, died) ~ treat + x", measure="hazard_ratio").arms
    for key, rows in ARMS.items():
        curve = SurvfuncRight(rows["time"], rows["died"])
        assert arms.loc[key, "estimate"] == pytest.approx(curve.quantile(0.5))
        lower, upper = curve.quantile_ci(0.5, method="linear")
        assert arms.loc[key, "std_err"] == pytest.approx((upper - lower) / 3.92, rel=0.15)
    early = quick(EXP, OBS, "Surv(time, died * (time < 0.2)) ~ treat", measure="hazard_ratio")
    assert early.arms["estimate"].isna().all()


def test_a_source_has_only_its_own_rows_and_a_published_one_its_figures():
    controls = ARMS["data_obs", "control"]
    sources = {
        "stacked": pd.concat([controls, ARMS["data_exp", "treated"]]),
        "journal": Published(0.1, 0.2, of="control"),
        "review": Published(1, 0.2),
    }
    arms = quick(EXP, sources).arms
    assert list(arms.index[2:]) == [("stacked", "control"), ("journal", "control")]
    expected = [controls["y"].agg(["size", "mean", "sem"]), [np.nan, 0.1, 0.2]]
    assert_allclose(arms[2:], expected)


def test_a_source_named_as_the_experiment_is_kept_apart(tmp_path):
    formulas = "y ~ treat + x", "y ~ treat + z"
    res, other = (quick(EXP, {name: OBS}, *formulas) for name in ("data_exp", "other"))
    assert res.ate == other.ate
    expected = other.arms.rename({"other": "data_obs['data_exp']"})
    pd.testing.assert_frame_equal(res.arms, expected)
    assert str(res.summary().tables[-1]) == str(other.summary().tables[-1])
    res.report(tmp_path / "report.html")
    assert "by regression, adjusted for x." in (tmp_path / "report.html").read_text("utf-8")


def test_missing_outcomes_and_a_mean():
    exp = EXP.assign(y=EXP["y"].mask(EXP.index % 10 == 0))
    arms = quick(exp, OBS, missing="adjust").arms
    assert_allclose(arms[:2], exp.groupby("treat")["y"].agg(["count", "mean", "sem"])[::-1])
    assert_allclose(quick(EXP, OBS, "y ~ 1").arms.xs("all", level="arm")["nobs"], [200, 800])


def test_it_outlives_the_rows_and_an_older_result_needs_them(tmp_path):
    res = quick(EXP, OBS, "event ~ treat + x")
    expected = res.arms
    res.save(tmp_path / "bare", remove_data=True)
    pd.testing.assert_frame_equal(CVCIResults.load(tmp_path / "bare").arms, expected)
    res._fit = replace(res._fit, arms=None)
    res.save(tmp_path / "older")
    pd.testing.assert_frame_equal(CVCIResults.load(tmp_path / "older").arms, expected)
    res.remove_data()
    pd.testing.assert_frame_equal(res.arms, expected)
    res._fit = replace(res._fit, arms=None)
    with pytest.raises(CVCIError, match="Fit again"):
        _ = res.arms
