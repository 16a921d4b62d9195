"""GLM families, other losses, learners and the observational target."""

import numpy as np
import pandas as pd
import pytest
import reference
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from samples import FORMULA, folds_for, notes, pair, plan_of, quick, source
from scipy import optimize
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer
from statsmodels.genmod import families

from cvcistats import CVCIError, CVCIWarning, losses

EXP, OBS = pair(bias=0.6)
FOLDS = folds_for(EXP)
X_EXP, X_OBS = (reference.design(frame, ["x", "z"]) for frame in (EXP, OBS))
GLMS = {
    "logit": ("event", families.Binomial(), None),
    "probit": ("event", families.Binomial(families.links.Probit()), None),
    "poisson": ("count", families.Poisson(), "log_time"),
    "gamma": ("positive", families.Gamma(families.links.Log()), None),
}


class Cosh:
    def value(self, y, fitted):
        return np.cosh(fitted - y)

    def gradient(self, y, fitted):
        return np.sinh(fitted - y)

    def curvature(self, y, fitted):
        return np.cosh(fitted - y)


def glm_case(name):
    outcome, family, offset = GLMS[name]
    return f"{outcome} ~ treat + x + z", {"family": family, "offset": offset}


def statsmodels_glm(name, frame, **keywords):
    outcome, family, offset = GLMS[name]
    model = smf.glm(
        f"{outcome} ~ treat + x + z",
        frame,
        family=family,
        offset=offset and frame[offset],
        **keywords,
    )
    return model.fit(tol=1e-13, cov_type="HC0", method="newton")


def arm_means(name, params, frame):
    _, family, offset = GLMS[name]
    control = np.asarray(params)[[0, 2, 3]] @ [np.ones(len(frame)), frame["x"], frame["z"]]
    control += frame[offset].to_numpy() if offset else 0
    return family.link.inverse(control + np.asarray(params)[1]), family.link.inverse(control)


def mean_effect(name, params, frame):
    return np.mean(np.subtract(*arm_means(name, params, frame)))


def minimise(loss, effect, lam, aim):
    def objective(params):
        return (1 - lam) * (effect(params) - aim) ** 2 + lam * loss(params)

    return optimize.minimize(objective, np.zeros(4), jac="3-point", options={"gtol": 1e-10}).x


@pytest.mark.parametrize("formula", [FORMULA, "y ~ treat * x + site"])
@pytest.mark.parametrize("obs", [OBS, OBS[OBS["treat"] == 0]])
def test_gaussian_family_through_the_general_solver_is_the_closed_form(formula, obs):
    closed, general = (
        quick(EXP, obs, formula, family=family, n_boot=30) for family in (None, families.Gaussian())
    )
    assert general._fit.profile is not None
    assert_allclose(general.params, closed.params, atol=1e-8)
    assert_allclose(general.bse, closed.bse, atol=1e-8)
    assert_allclose(general.splits, closed.splits, atol=1e-8)


@pytest.mark.parametrize("name", GLMS)
@pytest.mark.parametrize("weights", [None, "w"])
def test_ends_of_the_path_are_statsmodels_glms(name, weights):
    formula, keywords = glm_case(name)
    res = quick(
        EXP,
        OBS,
        formula,
        lambdas=1,
        method="plugin",
        weights=weights,
        n_boot=1000,
        n_repeats=1,
        **keywords,
    )
    on_exp, on_obs = (
        statsmodels_glm(name, frame, var_weights=weights and frame[weights]) for frame in (EXP, OBS)
    )
    assert_allclose(res.params, on_obs.params, atol=1e-8)
    assert_allclose(res.bse, on_obs.bse, rtol=0.1)
    assert_allclose(res.predict(), on_obs.predict(), rtol=1e-7)
    for found, fitted in (res.ate_exp, on_exp), (res.ate_obs, on_obs):
        effects = np.subtract(*arm_means(name, fitted.params, EXP))
        assert found == pytest.approx(
            np.average(effects, weights=weights and EXP[weights]), abs=1e-8
        )


@pytest.mark.parametrize("name", GLMS)
@pytest.mark.parametrize("lam", [0.05, 0.5, 0.9])
def test_glm_path_minimises_the_papers_objective(name, lam):
    (formula, keywords), (outcome, family, offset) = glm_case(name), GLMS[name]
    res = quick(EXP, OBS, formula, lambdas=lam, n_repeats=1, **keywords)

    def deviance(params):
        means = family.link.inverse(X_OBS @ params + (OBS[offset] if offset else 0))
        return family.deviance(OBS[outcome], means) / len(OBS)

    expected = minimise(deviance, lambda params: mean_effect(name, params, EXP), lam, res.ate_exp)
    assert_allclose(res.params_at(lam), expected, atol=1e-6)
    assert_allclose(res.params, expected, atol=1e-6)
    assert res.ate == pytest.approx(mean_effect(name, res.params, EXP), abs=1e-9)


@pytest.mark.parametrize(
    ("loss", "of_residuals", "alpha"),
    [
        (losses.Ridge(0.7), np.square, 0.7),
        (losses.Lp(3), lambda r: abs(r) ** 3 / 3, 0),
        (losses.Lp(4), lambda r: r**4 / 4, 0),
        (losses.Huber(0.8), lambda r: np.where(abs(r) < 0.8, r**2, 1.6 * abs(r) - 0.64), 0),
        (Cosh(), np.cosh, 0),
    ],
)
@pytest.mark.parametrize("lam", [0.05, 0.5, 1])
def test_loss_path_minimises_the_papers_objective(loss, of_residuals, alpha, lam):
    res = quick(EXP, OBS, loss=loss, lambdas=lam, n_repeats=1)

    def mean_loss(params):
        penalty = alpha * X_OBS[:, 2:].var(axis=0) @ params[2:] ** 2
        return of_residuals(OBS["y"].to_numpy() - X_OBS @ params).mean() + penalty

    expected = minimise(mean_loss, lambda params: params[1], lam, res.ate_exp)
    assert_allclose(res.params_at(lam), expected, atol=1e-6)
    # The traced profile smooths over the kinks of Huber's loss.
    assert res.ate == pytest.approx(
        expected[1], abs=1e-3 if isinstance(loss, losses.Huber) else 1e-5
    )


def test_logistic_cross_validation_equals_a_literal_one():
    scores = np.empty(len(EXP))
    for fold in range(5):
        out = EXP[fold == FOLDS]
        treated, control = arm_means(
            "logit", statsmodels_glm("logit", EXP[fold != FOLDS]).params, out
        )
        residuals = np.where(out["treat"], out["event"] - treated, control - out["event"])
        scores[fold == FOLDS] = treated - control + residuals / 0.5

    def cv_error(lam):
        def deviance(params):
            return 2 * np.mean(
                np.logaddexp(0, X_OBS @ params) - OBS["event"].to_numpy() * (X_OBS @ params)
            )

        def effect(params):
            return mean_effect("logit", params, EXP)

        fits = [minimise(deviance, effect, lam, scores[k != FOLDS].mean()) for k in range(5)]
        return np.mean([(effect(fits[k]) - scores[k == FOLDS].mean()) ** 2 for k in range(5)])

    formula, keywords = glm_case("logit")
    res = quick(EXP, OBS, formula, folds=FOLDS, **keywords)
    assert res.ate_exp == pytest.approx(scores.mean(), abs=1e-6)
    assert 0.02 < res.lambda_ < 0.98
    least = cv_error(res.lambda_)
    assert res.path["cv"].min() == pytest.approx(least, rel=1e-4)
    assert least < min(cv_error(res.lambda_ - 0.01), cv_error(res.lambda_ + 0.01))
    assert "risk difference" in notes(res)


@pytest.mark.filterwarnings("ignore:The arms of data_exp differ")  # resamples have repeated rows
@pytest.mark.parametrize("method", ["aipw", "plugin"])
@pytest.mark.parametrize("name", ["logit", "poisson"])
def test_linearised_replicates_are_close_to_full_refits(name, method):
    formula, keywords = glm_case(name)
    keywords = keywords | {"method": method}
    res = quick(EXP, OBS, formula, folds=FOLDS, n_boot=40, **keywords)
    plan, resampler = plan_of(res, folds=FOLDS), res._fit.by_row.resampler
    (draws,), _ = resampler.draw(resampler.blocks[0])
    refits = []
    for members, counts in zip(draws.exp.members, draws.obs_counts, strict=True):
        exp, obs = (
            EXP.iloc[np.argsort(plan.units.of_row)[members]],
            OBS.loc[OBS.index.repeat(counts.astype(int))],
        )
        again = quick(exp, obs, formula, folds=plan.splitter.fixed, **keywords)
        refits.append([again.ate, *again.params])
    linearised = np.column_stack(
        [res.bootstrap["ate"], res._fit.coefficients.reported(res._fit.replicates.params)]
    )
    spread = np.std(refits, axis=0)
    assert (np.sqrt(np.mean((linearised - refits) ** 2, axis=0)) < 0.15 * spread).all()
    assert_allclose(linearised.std(axis=0), spread, rtol=0.05)


def test_replicates_of_plugin_are_refitted_in_full_if_one_arm_has_few_events(monkeypatch):
    exp = EXP.assign(event=EXP["event"] * ((EXP["treat"] == 1) | (EXP.index < 30)))
    options = {"method": "plugin", "family": families.Binomial(), "measure": "ratio", "n_boot": 40}
    res = quick(exp, OBS, "event ~ treat + x", **options)
    assert res.arms["events"].iloc[0] > 30 > 15 > res.arms["events"].iloc[1]
    monkeypatch.setattr("cvcistats._experimental.outcome._EVENTS_PER_COLUMN", np.inf)
    assert res.ate_se == quick(exp, OBS, "event ~ treat + x", **options).ate_se


@pytest.mark.parametrize(
    ("outcome", "family", "n_folds", "is_refitted"),
    [
        ("event", families.Binomial(), 5, False),
        ("event", families.Binomial(), 20, True),
        ("I(1 + abs(x) + event)", families.Gamma(families.links.Log()), 5, True),
    ],
)
def test_replicates_of_plugin_are_refitted_in_full_unless_each_fold_has_many_events(
    monkeypatch, outcome, family, n_folds, is_refitted
):
    options = {"method": "plugin", "family": family, "n_folds": n_folds, "n_boot": 20}
    found = quick(EXP, OBS, f"{outcome} ~ treat + x", **options).ate_se
    monkeypatch.setattr("cvcistats._experimental.outcome._EVENTS_PER_COLUMN", np.inf)
    refitted = quick(EXP, OBS, f"{outcome} ~ treat + x", **options).ate_se
    assert (found == refitted) == is_refitted
    assert found == pytest.approx(refitted, rel=0.03)


def test_a_large_experiment_takes_one_newton_step_and_says_so():
    exp = source(np.random.default_rng(5), 6000)
    formula, keywords = glm_case("logit")
    res = quick(exp, OBS, formula, method="plugin", **keywords)
    assert res.ate_exp == pytest.approx(
        mean_effect("logit", statsmodels_glm("logit", exp).params, exp), abs=1e-6
    )
    assert quick(exp, OBS, formula, **keywords).ate_exp == pytest.approx(res.ate_exp, abs=5e-4)
    assert "one Newton step" in notes(res)


@pytest.mark.parametrize("shift", [-15, 15])
def test_the_scale_of_the_exposure_does_not_matter(shift):
    formula, keywords = glm_case("poisson")
    moved = [frame.assign(log_time=frame["log_time"] + shift) for frame in (EXP, OBS)]
    assert quick(*moved, formula, **keywords).ate == pytest.approx(
        quick(EXP, OBS, formula, **keywords).ate
    )


@pytest.mark.parametrize("obs", [OBS, OBS[OBS["treat"] == 0]])
def test_experimental_rows_take_the_observational_models_offset(obs):
    formula, keywords = glm_case("poisson")
    expected = quick(EXP, obs, formula, **keywords).ate_obs
    renamed = EXP.rename(columns={"log_time": "log_years"})
    for exp, offset in (
        (EXP, {"obs": "log_time"}),
        (renamed, {"exp": "log_years", "obs": "log_time"}),
    ):
        assert quick(exp, obs, formula, **keywords | {"offset": offset}).ate_obs == pytest.approx(
            expected
        )
    without = quick(EXP, obs, formula, **keywords | {"offset": None}).ate_obs
    assert quick(EXP, obs, formula, **keywords | {"offset": {"exp": "log_time"}}).ate_obs == without


def test_effects_at_different_exposures_warn():
    formula, keywords = glm_case("poisson")
    with pytest.warns(CVCIWarning, match="different exposures"):
        quick(EXP, OBS.assign(log_time=OBS["log_time"] + 1), formula, target="obs", **keywords)


def test_ridge_is_blind_to_units_and_duplicates():
    expected = quick(EXP, OBS, loss=losses.Ridge(1))
    frames = [frame.assign(x=1000 * frame["x"] + 5, again=frame["z"]) for frame in (EXP, OBS)]
    res = quick(*frames, FORMULA + " + again", loss=losses.Ridge(1))
    assert res.ate == pytest.approx(expected.ate)
    assert res.params["z"] == pytest.approx(expected.params["z"])


@pytest.mark.parametrize("method", ["aipw", "plugin", "aipw_split"])
def test_separation_in_folds_is_handled_and_reported(method):
    exp = EXP.iloc[:50].assign(
        event=lambda f: ((f.x + 0.4 * f.treat + 0.1 * f.y) > 0.3).astype(int)
    )
    formula, keywords = glm_case("logit")
    res = quick(exp, OBS, formula, method=method, n_boot=30, **keywords)
    assert -1 < res.ate < 1
    assert res.bootstrap["ate"].notna().all()
    assert "there was separation" in notes(res)


@pytest.mark.parametrize("name", ["logit", "probit", "poisson"])
def test_separation_in_the_observational_data_is_an_error_that_ridge_mends(name):
    (formula, keywords), outcome = glm_case(name), GLMS[name][0]
    obs = OBS.assign(rare=((OBS[outcome] == 0) & (OBS.index < 30)).astype(int))
    with pytest.raises(CVCIError, match="'rare' grows without bound"):
        quick(EXP, obs, formula + " + rare", formula, **keywords)
    assert (
        quick(EXP, obs, formula + " + rare", formula, loss=losses.Ridge(0.01), **keywords).params[
            "rare"
        ]
        < 0
    )


def test_losses_that_cannot_be_minimised_or_are_miswritten():
    class Unbounded(Cosh):
        value = gradient = curvature = staticmethod(lambda y, fitted: np.exp(fitted - y))

    class Miswritten(Cosh):
        def gradient(self, y, fitted):
            return np.sinh(y - fitted)

    with pytest.raises(CVCIError, match="did not converge"):
        quick(EXP, OBS, loss=Unbounded())
    with pytest.raises(CVCIError, match="gradient of loss=Miswritten does not match"):
        quick(EXP, OBS, loss=Miswritten())
    for make, value in (losses.Lp, 1), (losses.Ridge, -1), (losses.Huber, 0):
        with pytest.raises(CVCIError, match="needs"):
            make(value)


@pytest.mark.parametrize("weights", [None, "w"])
def test_linear_learners_reproduce_the_built_in_models(weights):
    built_in = quick(EXP, OBS, folds=FOLDS, weights=weights, n_boot=500)
    res = quick(EXP, OBS, folds=FOLDS, weights=weights, n_boot=500, learner=LinearRegression())
    assert res.ate == pytest.approx(built_in.ate)
    assert res.ate_se == pytest.approx(built_in.ate_se, rel=0.1)
    formula, keywords = glm_case("logit")
    classifier = LogisticRegression(C=1e12, tol=1e-10)
    expected = quick(EXP, OBS, formula, folds=FOLDS, weights=weights, **keywords).ate
    assert quick(
        EXP, OBS, formula, folds=FOLDS, weights=weights, learner=classifier, **keywords
    ).ate == pytest.approx(expected, abs=1e-5)


def test_a_learner_is_cloned_seeded_and_not_refitted_in_the_bootstrap():
    fitted = []

    class Counting(RandomForestRegressor):
        def fit(self, x, y):
            fitted.append(self.random_state)
            return super().fit(x, y)

    forest = Counting(n_estimators=3)
    res = quick(EXP, OBS, learner=forest, n_boot=100)
    assert len(set(fitted)) == len(fitted) == 3 * 5
    assert forest.random_state is None
    assert not hasattr(forest, "estimators_")
    assert quick(EXP, OBS, learner=RandomForestRegressor(3), n_jobs=2).ate == res.ate


@pytest.mark.parametrize(
    "keywords", [{}, {"propensity": "~ x"}, {"target": "obs"}, {"loss": losses.Ridge(0.1)}]
)
def test_worker_processes_leave_a_glm_bootstrap_alone(keywords):
    frames = pair(n_obs=5000)
    settings = {"family": families.Binomial(), "n_boot": 150, **keywords}
    alone, shared = (
        quick(*frames, "event ~ treat + x + z + site", n_jobs=n, **settings) for n in (1, 2)
    )
    pd.testing.assert_frame_equal(alone.bootstrap, shared.bootstrap, check_exact=True)


def test_a_learner_beats_the_linear_model_on_a_curved_outcome():
    splines, errors = make_pipeline(SplineTransformer(n_knots=6), LinearRegression()), []
    for seed in range(25):
        frames = [
            frame.assign(y=frame["y"] + 3 * np.cos(2 * frame["x"]))
            for frame in pair(seed, 300, 300, bias=5)
        ]
        errors.append(
            [quick(*frames, n_repeats=1, learner=each).ate - 1 for each in (None, splines)]
        )
    linear, flexible = np.mean(np.square(errors), axis=0)
    assert flexible < linear / 2


@pytest.mark.parametrize("name", ["logit", "probit"])
@pytest.mark.parametrize("strength", [3, 5, 7, -7])
def test_the_effect_can_be_pulled_back_from_the_flat_end_of_the_link(name, strength):
    formula, keywords = glm_case(name)
    for seed in range(4):
        rng = np.random.default_rng(seed)
        exp, obs = source(rng, 200, effect=0), source(rng, 3000)
        obs["event"] = rng.logistic(size=3000) < strength * (obs["treat"] - 0.5) + 0.5 * obs["x"]
        res = quick(exp, obs, formula, **keywords)
        assert abs(res.ate_obs) > 0.5 > 10 * res.weight
        assert mean_effect(name, res.params, exp) == pytest.approx(res.ate, abs=1e-9)
