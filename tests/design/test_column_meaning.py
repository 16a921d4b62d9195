"""A column means in a term what it means in the table."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import HealthCheck, Phase, given, seed, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from samples import notes, pair, quick

from cvcistats import CVCIError, CVCIResults, CVCIWarning, cvci

STAGES = ["low", "mid", "high"]
CODES = {"one": 1, "two": 2, "five": 5}
both_engines = pytest.mark.parametrize("engine", ["patsy", "formulaic"])


def extended(frame):
    rng, n = np.random.default_rng(len(frame)), len(frame)
    k, rank = rng.choice([1, 2, 5], n), rng.integers(3, size=n)
    frame = frame.assign(
        a=rng.random(n) < 0.4,
        b=rng.random(n) < 0.5,
        k=k,
        small=rng.integers(20, 100, n).astype("int8"),
        long=10**18 + rng.integers(1000, size=n),
        rank=rank,
        stage=pd.Categorical.from_codes(rank, STAGES, ordered=True),
        label=pd.Categorical.from_codes(np.searchsorted([1, 2, 5], k), list(CODES), ordered=True),
        arm=pd.Categorical.from_codes(1 - frame["treat"], ["Drug", "Placebo"], ordered=True),
    )
    frame.attrs["cvcistats_codes"] = {"label": CODES, "arm": {"Drug": 1, "Placebo": 2}}
    return frame


EXP, OBS = map(extended, pair(n_exp=100, n_obs=300))
A, B, K = (OBS[name].to_numpy(dtype=int) for name in "abk")


def assert_term_is(term, values, **keywords):
    res = quick(EXP, OBS, f"y ~ treat + {term}", "y ~ treat", lambdas=1, **keywords)
    expected = smf.ols("y ~ treat + v", OBS.assign(v=np.asarray(values, dtype=float))).fit()
    assert_allclose(sorted(res.params), sorted(expected.params), rtol=1e-6)
    assert_allclose(res.predict(OBS[:3]), expected.predict()[:3], rtol=1e-6)


@both_engines
@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("I(a + b)", A + B),
        ("I(a - b)", A - B),
        ("I(-a)", -A),
        ("I((k > 1) + (k > 2) + a)", 1 * (K > 1) + (K > 2) + A),
        ("I(a.values + np.isin(k, [2]))", A + (K == 2)),
        ("I(a + b >= 2)", A * B),
        ("np.add(a, b)", A + B),
        ("I(a.add(b))", A + B),
        ("np.exp(a)", np.exp(A)),
        ("I(~a & b | (k == 5))", (1 - A) * B | (K == 5)),
        ("I(k.astype(str) == '2')", K == 2),
        ("I((k // 2).astype(str) == '1')", K == 2),
        ("I(k.map(str) == '2')", K == 2),
        ("I(np.array([0, 3, 1, 0, 0, 9])[k])", np.array([0, 3, 1, 0, 0, 9])[K]),
        ("np.take([0, 3, 1, 0, 0, 9], k)", np.array([0, 3, 1, 0, 0, 9])[K]),
        ("I(k & 1)", K % 2),
        ("I(k ** -1)", 1 / K),
        ("I(small ** 12 / 1e22)", OBS["small"].astype(float) ** 12 / 1e22),
        ("I(small.astype('int8') ** 2)", OBS["small"].astype(float) ** 2),
        ("I(long % 7)", OBS["long"] % 7),
        ("I(stage >= 'mid')", OBS["rank"] >= 1),
        ("I(stage.between('mid', 'high'))", OBS["rank"] >= 1),
        ("I(label == 2)", K == 2),
        ("I(1 < label)", K > 1),
        ("I(label.isin([1, 5]))", K != 2),
        ("I(label == 'two')", K == 2),
    ],
)
def test_the_value_of_a_term(term, values, engine):
    assert_term_is(term, values, engine=engine)


@pytest.mark.parametrize(
    ("outcome", "values"),
    [("I(a + b)", A + B), ("I(a - b)", A - B), ("I(label == 2)", K == 2), ("I(label > 1)", K > 1)],
)
def test_the_value_of_an_outcome(outcome, values):
    expected = values[OBS["treat"] == 1].mean() - values[OBS["treat"] == 0].mean()
    assert quick(EXP, OBS, f"{outcome} ~ treat").ate_obs == pytest.approx(expected)


def is_two(values):
    return values.astype(str) == "2"


def power(values):
    return np.asarray(values) ** 12 / 1e22


def total(first, second):
    return first + second


def test_the_callers_functions():
    def fit(term):
        return cvci(f"y ~ treat + {term}", None, EXP, OBS, n_boot=0, n_repeats=1).ate_obs

    assert fit("is_two(k)") == pytest.approx(fit("I(k == 2)"))
    assert fit("power(small)") == pytest.approx(fit("I(small ** 12 / 1e22)"))
    with pytest.raises(CVCIError, match=r"total\(\) does arithmetic on booleans"):
        fit("total(a, b)")


def test_a_method_of_a_column_in_backticks():
    assert_term_is("I(`k`.astype(str) == '2')", K == 2, engine="formulaic")


def test_names_of_terms():
    res = quick(EXP, OBS, "y ~ treat + a + I(a * b) + C(k // 4) + C(rank)")
    assert {"a[T.True]", "I(a * b)[T.True]", "C(k // 4)[T.1.0]", "C(rank)[T.2]"} < set(
        res.params.index
    )


@both_engines
def test_order_and_codes_survive_borrowing_and_storage(engine, tmp_path):
    formula = "I(y + (label == 5)) ~ arm + stage + I(x * (stage >= 'mid')) + I(label > 1)"
    res = quick(EXP, OBS[OBS["treat"] == 0], formula, treated=1, lambdas=1, engine=engine)
    stacked = pd.concat([OBS[OBS["treat"] == 0], EXP[EXP["treat"] == 1]])
    by_numbers = "I(y + (k == 5)) ~ treat + C(rank) + I(x * (rank >= 1)) + I(k > 1)"
    expected = smf.ols(by_numbers, stacked).fit()
    assert res.ate == pytest.approx(expected.params["treat"])
    res.save(tmp_path / "fit")
    loaded = CVCIResults.load(tmp_path / "fit")
    assert_allclose(loaded.resid, res.resid)
    loaded.remove_data()
    assert_allclose(loaded.predict(OBS.astype({"stage": str})), expected.predict(OBS))


def test_a_labelled_treatment_may_be_compared_with_its_code():
    expected = quick(EXP, OBS, "y ~ treat").ate
    assert quick(EXP, OBS, "y ~ I(arm == 1)").ate == pytest.approx(expected)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ treat + I(stage == 2)", "labels 'low', 'mid', 'high'.*stage == 'high'"),
        ("I(stage == 2) ~ treat", "stage == 'high'"),
        ("y ~ treat + I(site.isin([1, 2]))", "labels 'east'"),
        ("y ~ treat + I(k == '2')", "Leave out the quotes"),
        ("y ~ treat + I(stage == 'middle')", "not among its categories"),
        ("y ~ treat + I(label == 3)", "not among its categories"),
        ("I(site == 'West') ~ treat", "spells differently"),
        ("y ~ treat + x | site", r"Write \+ C\(site\)"),
    ],
)
@both_engines
def test_a_comparison_that_cannot_hold(formula, message, engine):
    with pytest.raises(CVCIError, match=message):
        quick(EXP, OBS, formula, engine=engine)


@pytest.mark.parametrize(
    ("in_obs", "in_exp", "message"),
    [
        ("I(x > 99)", "x", "formula_obs has 'I.x > 99.', which is constant in data_obs"),
        ("x", "I(x > 99)", "formula_exp has 'I.x > 99.', which is constant in data_exp"),
        ("x:I(z > 99)", "x", "'I.z > 99.', which is constant"),
        ("I(site.isin(['west', 'eest']))", "x", "'eest', which no row has"),
        ("I(site > 'north')", "x", "alphabetical order"),
    ],
)
def test_a_doubtful_term_warns(in_obs, in_exp, message):
    with pytest.warns(CVCIWarning, match=message):
        quick(EXP, OBS, f"y ~ treat + {in_obs}", f"y ~ treat + {in_exp}")


def test_a_term_that_is_constant_in_one_arm_only_does_not_warn():
    res = quick(EXP, OBS[OBS["treat"] == 0], "y ~ treat + x + I(treat * x)")
    assert "constant" not in notes(res)


@both_engines
@pytest.mark.parametrize("name", ["\u00b5g", "\u03bcg", "C", "I", "Q", "center"])
def test_a_column_may_have_any_python_name(name, engine):
    formula = "{1} ~ treat + {0} + I({0}**2) + C(site) + center(Q('z'))"
    expected = quick(EXP, OBS, formula.format("x", "y"), engine=engine)
    exp, obs = (frame.rename(columns={"x": name, "y": "\u00b5"}) for frame in (EXP, OBS))
    res = quick(exp, obs, formula.format(name, "\u00b5"), engine=engine)
    res.remove_data()
    assert_allclose(res.predict(obs), expected.predict(OBS))


@pytest.mark.parametrize(
    "pattern", ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%y", "%d%b%Y", "%Y-%m-%d %H:%M"]
)
def test_dates_held_as_text(pattern):
    obs = OBS.assign(born=pd.date_range("1980-03-15", periods=len(OBS)).strftime(pattern))
    with pytest.raises(CVCIError, match=r"'born' of data_obs holds dates.*pd.to_datetime\(born\)"):
        quick(EXP, obs, "y ~ treat + born", "y ~ treat")


def test_an_identifier_warns_before_the_fit(monkeypatch):
    monkeypatch.setattr("cvcistats._fitting.run.plan_fit", None)
    obs = OBS.assign(person=[f"p{row // 2}" for row in range(len(OBS))])
    with pytest.raises(CVCIWarning, match="person has 150 levels in 300 rows of data_obs"):
        quick(EXP, obs, "y ~ treat + person", "y ~ treat")


@both_engines
@pytest.mark.parametrize(
    ("term", "bad"),
    [
        ("bs(x, df=4)", {"x": 99.0}),
        ("np.log(w)", {"w": -1.0}),
        ("site", {"site": "moon"}),
        ("C(k // 2)", {"k": 40}),
        ("I(site.str[0])", {"site": "moon"}),
        ("x", {"x": "text"}),
        ("treat:np.log(w)", {"w": 0.0}),
    ],
)
def test_a_bad_row_to_predict_is_blamed_on_exog(term, bad, engine):
    res = quick(EXP, OBS, f"y ~ treat + {term}", "y ~ treat", engine=engine)
    for _ in range(2):
        with pytest.raises(CVCIError, match="exog") as caught:
            res.predict(OBS[:2].assign(**bad))
        assert not re.search("data_obs|_checked_", str(caught.value))
        res.remove_data()


DTYPES = {
    "a": ["bool", "boolean", "object", "bool[pyarrow]", "uint8"],
    "b": ["bool", "boolean", "int64"],
    "k": ["int8", "uint8", "int64", "Int16", "object", "int32[pyarrow]", "category"],
    "small": ["int8", "uint16", "float32", "Int8"],
    "site": ["object", "string", "category", "string[pyarrow]"],
    "x": ["float64", "Float64", "object"],
}
# Each term, and the same for statsmodels, which is given floats.
TERMS = {
    **{
        t: t
        for t in ("a", "x", "site", "C(k)", "I(a * x)", "site:x", "I(a + b)", "I(a - b)", "I(-b)")
    },
    **{t: t for t in ("I(small**2)", "I(k - small)", "I(k // 2)", "np.log(small)", "center(x)")},
    **{t: t for t in ("I(k == 2)", "I(site == 'west')", "I(a * b * small)", "np.log1p(a)")},
    "I((x > 0) + (k > 1))": "I(1.0 * (x > 0) + (k > 1))",
    "I(k.astype(str) == '5')": "I(k == 5)",
    "stage": "C(rank)",
    "I(x * (stage > 'low'))": "I(x * (rank > 0))",
    "I(label >= 2)": "I(k >= 2)",
}


@seed(12)
@settings(
    max_examples=60,
    deadline=None,
    database=None,
    phases=[Phase.generate],
    suppress_health_check=list(HealthCheck),
)
@given(
    dtypes=st.fixed_dictionaries({name: st.sampled_from(each) for name, each in DTYPES.items()}),
    terms=st.lists(st.sampled_from(list(TERMS)), min_size=1, max_size=3, unique=True),
    outcome=st.sampled_from(["y", "I(a + b)", "I(small**2)", "I(k == 2)"]),
    engine=st.sampled_from(["patsy", "formulaic"]),
)
def test_the_observational_end_is_least_squares_or_refused(dtypes, terms, outcome, engine):
    formula = f"{outcome} ~ treat + {' + '.join(terms)}"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", CVCIWarning)
            res = quick(EXP, OBS.astype(dtypes), formula, "y ~ treat", lambdas=1, engine=engine)
    except CVCIError:
        assert dtypes["k"] == "category"  # the only type here that is not fit for every term
        return
    floats = OBS.astype(dict.fromkeys(["a", "b", "k", "small"], float))
    plain = f"I(1.0 * {outcome}) ~ treat + {' + '.join(map(TERMS.get, terms))}"
    assert res.ate == pytest.approx(smf.ols(plain, floats).fit().params["treat"], abs=1e-7)


@both_engines
@pytest.mark.parametrize("columns", [["k", "rank", "event"], ["x", "z", "w"], ["x", "k", "a", "z"]])
def test_pmin_and_pmax_take_any_number_of_columns(columns, engine):
    assert_term_is(f"pmax({', '.join(columns)})", OBS[columns].max(axis=1), engine=engine)
    assert_term_is(f"pmin({', '.join(columns)})", OBS[columns].min(axis=1), engine=engine)


@pytest.mark.parametrize("term", ["np.add(k, rank, small)", "np.logical_or(a, b, k)", "log(w, k)"])
def test_a_further_argument_is_not_taken_for_the_output(term):
    with pytest.raises(CVCIError, match="too many arguments"):
        quick(EXP, OBS, f"y ~ treat + {term}")
