"""The shortcuts that many subgroups need, against regressions on the whole design."""

import tracemalloc

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from samples import pair, quick

from cvcistats import cvci
from cvcistats._observational import objective


def in_centres(n_centres, n_exp, n_obs):
    return [
        frame.assign(centre=frame.groupby("treat").cumcount() % n_centres)
        for frame in pair(0, n_exp, n_obs)
    ]


@pytest.mark.filterwarnings("ignore:The design matrix is rank")
@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize(
    "terms", ["treat", "treat * x + z", "treat + x + rare", "treat + x + I(centre ** 2)"]
)
def test_absorbing_the_subgroups_gives_the_literal_cross_fitted_estimate(terms, clustered):
    exp, obs = in_centres(6, 240, 600)
    exp["cluster"] = exp.groupby(["centre", "treat"]).cumcount()  # each spans every centre
    folds = exp["cluster"].to_numpy() % 5
    exp["rare"], obs["rare"] = 1.0 * (exp["cluster"] == 0), obs["z"]  # one fold cannot fit it
    scores = np.empty(len(exp))
    for fold in range(5):
        held = exp[folds == fold]
        fit = smf.ols(f"y ~ {terms} + treat * C(centre)", exp[folds != fold]).fit()
        gain = fit.predict(held.assign(treat=1)) - fit.predict(held.assign(treat=0))
        scores[folds == fold] = gain + (4 * held["treat"] - 2) * (held["y"] - fit.predict(held))
    groups = {"exp": "cluster"} if clustered else None
    res = quick(exp, obs, f"y ~ {terms}", by="centre", folds=folds, groups=groups)
    expected = exp.assign(score=scores).groupby("centre")["score"].mean()
    assert_allclose(res.effects()["estimate_exp"][1:], expected)


@pytest.mark.parametrize("keywords", [{}, {"reweight": True}, {"holdout_shared": True}])
def test_sparse_moments_give_what_dense_ones_do(monkeypatch, keywords):
    exp, obs = in_centres(16, 320, 900)
    if "holdout_shared" in keywords:
        obs = obs[obs["treat"] == 0]

    def fitted():
        return quick(exp, obs, "y ~ treat + x", by="centre", n_boot=5, **keywords)

    sparse = fitted()
    design = sparse.model._data.study("a test").tables[0].rows.own.rows.design
    assert objective.is_sparse(design, len(design))
    monkeypatch.setattr(objective, "is_sparse", lambda *_: False)
    dense = fitted()
    assert_allclose(*(x.effects().astype(float) for x in (sparse, dense)), atol=1e-9)
    assert_allclose(sparse._fit.replicates.params, dense._fit.replicates.params, atol=1e-9)


def test_fifty_subgroups_need_no_table_of_the_whole_design_by_unit():
    exp, obs = in_centres(50, 2000, 4000)
    tracemalloc.start()
    cvci("y ~ treat + x", None, exp, obs, by="centre", n_boot=5, n_repeats=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2000 * 103**2 / 2 * 8
