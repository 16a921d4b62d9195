"""What is made to be shared holds no person's values."""

import io
import json
import re
import zipfile
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from samples import QUICK, pair, quick, with_times

from cvcistats import CVCIError, CVCIResults, cvci
from cvcistats._results.model_data import StoredData

MARKER = re.compile(r"[a-c]MARK\d+|19\d\d-\d\d-\d\d")
pytestmark = pytest.mark.filterwarnings("ignore::cvcistats.CVCIWarning")


def marked(kind="text", gaps=False):
    """Simulated tables in which every cell of `pid` and of `born` is unique."""
    exp, obs = map(with_times, pair(n_exp=100, n_obs=200))
    order = np.random.default_rng(0).permutation(340)
    pid = pd.Series([f"{'abc'[i % 3]}MARK{i:03}" for i in order])
    born = pd.Series(pd.Timestamp("1940-01-02") + pd.to_timedelta(37 * order, "D")).astype(str)
    if gaps:
        pid, born = pid.mask(pid.index % 9 == 0), born.mask(born.index % 7 == 0)
    if kind != "text":  # with 40 categories that no row has
        pid, born = (
            x.astype(pd.CategoricalDtype(sorted(x.dropna()), kind == "ordered"))
            for x in (pid, born)
        )
    return (
        exp.assign(pid=pid[:100].array, born=born[:100].array),
        obs.assign(pid=pid[100:300].array, born=born[100:300].array),
    )


def unpacked(archive):
    """The text of a zip, whose arrays may hold theirs in four bytes a letter."""
    with zipfile.ZipFile(io.BytesIO(archive)) as file:
        return b"".join(map(file.read, file.namelist())).replace(b"\0", b"").decode("latin-1")


def shared_text(res, folder):
    """Return the report, the JSON, and a file and a pickle without data, and that file's result."""
    res.report(folder / "report.html")
    res.save(folder / "bare.cvci", remove_data=True)
    texts = [(folder / "report.html").read_text("utf-8"), res.to_json()]
    texts.append(unpacked((folder / "bare.cvci").read_bytes()))
    res.remove_data()
    state = res.__getstate__()
    texts += [unpacked(state["archive"]), *(x.decode("latin-1") for x in state["objects"].values())]
    return " ".join(texts), CVCIResults.load(folder / "bare.cvci")


@pytest.fixture(autouse=True)
def _no_figures(monkeypatch):
    """They are slow, and their labels are those of the page's tables."""
    monkeypatch.setattr("cvcistats._report.page._figure", lambda plot: "")


def initial(labels):
    return labels.astype(str).str[0] == "a"


@pytest.mark.parametrize("kind", ["text", "categorical", "ordered"])
@pytest.mark.parametrize(
    ("terms", "keywords"),
    [
        ("I(born.str[:4].astype(int)) + C(pid.str[0])", {}),
        ("center(born.str[:4].astype(int)) + initial(pid)", {"engine": "formulaic"}),
        ("x + I(pid >= 'b')", {"reweight": "~ I(born.str[:4].astype(int))"}),
        ("I(born.str[:4].astype(int)) + initial(pid)", {"missing": "adjust"}),
        ("x", {"groups": "pid", "subset": "born >= '1941'"}),
    ],
)
def test_no_marker_is_shared_and_predict_still_works(kind, terms, keywords, tmp_path):
    exp, obs = marked(kind, gaps="missing" in keywords)
    if ">=" in terms + str(keywords):  # pandas compares a Categorical only with its categories
        exp, obs = (x.astype({"pid": object, "born": object}) for x in (exp, obs))
    res = cvci(f"y ~ treat + {terms}", None, exp, obs, **QUICK, **keywords)
    new = obs.dropna()
    expected = res.predict(new)
    text, bare = shared_text(res, tmp_path)
    assert not MARKER.findall(text)
    np.testing.assert_allclose(bare.predict(new), expected)


@pytest.mark.parametrize(
    ("formula", "formula_exp", "keywords"),
    [
        ("y ~ treat + I(pid.isin(chosen))", None, {}),
        ("y ~ treat + I(pid.isin(as_array)) + is_chosen(pid)", None, {}),
        ("y ~ treat + x", None, {"subset": "pid not in @chosen"}),
        ("y ~ treat + x", "y ~ treat + stray", {}),
        ("y ~ treat + I(stray == 'north') + I(stray >= 'south')", None, {}),
        ("y ~ treat + I(stray == 'none')", None, {}),
        ("y ~ arm + x", None, {"treated": "drug", "control": "placebo"}),
        ("y ~ treat + x", None, {"folds": np.resize(["aMARK1", "aMARK2", "aMARK3"], 100)}),
        ("Surv(time, died) ~ treat + stray", None, {"measure": "hazard_ratio", "reweight": False}),
        ("Surv(time, died) ~ treat + stray", None, {"measure": "hazard_ratio"}),
    ],
)
def test_no_marker_is_shared_by_constants_notes_or_settings(
    formula, formula_exp, keywords, tmp_path
):
    exp, obs = (
        x.assign(
            stray=x["site"].mask(x.index < 2, x["pid"]),
            arm=x["treat"].map({0: "placebo", 1: "drug"}).mask(x.index < 1, x["pid"]),
        )
        for x in marked()
    )
    chosen = [*exp["pid"][:9], *obs["pid"][:9], "aMARK999"]
    as_array = np.array([*exp["pid"][9:18], *obs["pid"][9:18]])  # noqa: F841

    def is_chosen(pid):
        return pid.isin(chosen)

    res = cvci(formula, formula_exp, exp, obs, **QUICK | keywords)
    n_doubts = sum(note.is_doubt for note in res._fit.notes)
    assert len(json.loads(res.to_json())["warnings"]) == n_doubts
    assert not MARKER.findall(shared_text(res, tmp_path)[0])


def with_visits(n_people, n_visits):
    """Those tables, in which each of the first people has the `pid` and `born` of several rows."""
    return (
        x.assign(**{name: x[name].array[x.index // n_visits] for name in ("pid", "born")})[
            : n_people * n_visits
        ]
        for x in marked("ordered")
    )


@pytest.mark.parametrize(
    ("terms", "n_people", "groups", "predicts"),
    [
        ("I(born.str[:n].astype(int))", 40, "who", True),
        ("I(born.str[:n].astype(int))", 8, None, True),
        ("I(born.isin(chosen))", 40, None, True),
        ("I(born.isin(chosen))", 8, "who", True),
        ("I(born.cat.codes)", 40, None, False),
        ("I(born.cat.codes)", 8, "who", False),
    ],
)
def test_no_marker_is_shared_when_people_have_five_visits(
    terms, n_people, groups, predicts, tmp_path
):
    exp, obs = (x.rename(columns={"pid": "who"}) for x in with_visits(n_people, 5))
    born = pd.CategoricalDtype(sorted({*exp["born"], *obs["born"]}), ordered=True)
    exp, obs = (x.astype({"born": born}) for x in (exp, obs))
    n, chosen = 4, [*exp["born"][:15:5], *obs["born"][:15:5]]  # noqa: F841
    res = cvci(f"y ~ treat + {terms}", None, exp, obs, groups=groups, **QUICK)
    expected = res.predict(obs)
    text, bare = shared_text(res, tmp_path)
    assert not MARKER.findall(text)
    if predicts:
        np.testing.assert_allclose(bare.predict(obs), expected)
    else:
        with pytest.raises(CVCIError, match=r"categories of 'born'.* may be people's"):
            bare.predict(obs)


@pytest.mark.parametrize("is_partitioned", [False, True])
def test_balance_pools_a_level_of_one_persons_visits(is_partitioned, tmp_path):
    exp, obs = (
        x.assign(
            job=np.where(x.index < 5, x["pid"].astype(str), np.where(x.index < 30, "a", "b"))
        ).sample(frac=1, random_state=0)
        for x in with_visits(40, 5)
    )
    obs = obs.reset_index(drop=True)
    given = pytest.importorskip("dask.dataframe").from_pandas(obs, 8) if is_partitioned else obs
    res = quick(exp, given, "y ~ treat", "y ~ treat + job", groups="pid")
    table = res.balance()
    assert list(table.index) == ["job[a]", "job[b]", "job[rare levels]"]
    np.testing.assert_allclose(table["mean_obs"], np.array([25, 170, 5]) / 200)
    assert not MARKER.findall(shared_text(res, tmp_path)[0])


@pytest.mark.parametrize("column", ["z", "site"])
@pytest.mark.parametrize("side", ["exp", "obs"])
def test_balance_hides_a_covariate_that_under_five_rows_have(side, column):
    def balance(n_known):
        tables = dict(zip(["exp", "obs"], pair(), strict=True))
        tables[side].loc[n_known:, column] = None
        formulas = "y ~ treat + x", f"y ~ treat + {column}"
        table = quick(*tables.values(), *formulas[:: -1 if side == "exp" else 1]).balance()
        assert table.loc["x"].notna().all()
        return table.drop("x")[[f"mean_{side}", "std_diff"]]

    assert balance(4).isna().all(axis=None)
    assert balance(5).notna().all(axis=None)


def test_balance_does_not_take_a_large_cluster_for_a_person():
    exp, obs = (x.assign(centre=x.index // 50) for x in pair(n_exp=400, n_obs=400))
    table = quick(
        exp.assign(area="town"),
        obs.assign(area=np.where(obs.index < 50, "hill", "town")),
        groups="centre",
    ).balance("area")
    assert table.loc["area[hill]", "mean_obs"] == 1 / 8


def test_notes_on_collinearity_and_overlap_name_no_level():
    exp, obs = marked()
    exp["ward"] = np.where(exp.index < 60, "bMARK1", "a")
    obs["ward"] = np.where(obs.groupby("treat").cumcount() < 1, "bMARK1", "a")
    sources = {"one": obs[:100].assign(ward="a"), "two": obs.assign(x=1.0 * (obs["ward"] > "a"))}
    formulas = {"one": "y ~ treat", "two": "y ~ treat + C(x) + ward"}
    collinear = cvci(formulas, "y ~ treat", exp.drop(columns="ward"), sources, **QUICK)
    poor = cvci("y ~ treat", None, exp, obs, reweight="~ ward", **QUICK)
    for res in collinear, poor:
        assert "MARK" in str(res.summary())
        assert "a level of ward" in (notes := res.to_json())
        assert not MARKER.findall(notes)


def test_predict_says_why_when_it_needs_peoples_values(tmp_path):
    exp, obs = marked("ordered")
    text, bare = shared_text(quick(exp, obs, "y ~ treat + I(pid.cat.codes)"), tmp_path)
    assert not MARKER.findall(text)
    with pytest.raises(CVCIError, match=r"categories of 'pid'. They may be people's"):
        bare.predict(obs)
    exp, obs = marked(gaps=True)
    res = quick(exp, obs, "y ~ treat + I(born.str[:4].astype(int))", missing="adjust")
    with pytest.raises(CVCIError, match=r"'born' of exog has 28 missing values. remove_data left"):
        shared_text(res, tmp_path)[1].predict(obs)


def test_the_order_of_a_scale_outlives_the_rows(tmp_path):
    order = pd.CategoricalDtype(["west", "north", "abroad", "east", "south"], ordered=True)
    exp, obs = (x.astype({"site": order}) for x in pair())
    res = quick(exp, obs, "y ~ treat + I(site >= 'east')")
    step = res.params.filter(like="site").item()
    new = pd.DataFrame({"treat": 0, "site": order.categories})
    predicted = shared_text(res, tmp_path)[1].predict(new)
    np.testing.assert_allclose(predicted - predicted[0], [0, 0, 0, step, step])


@pytest.mark.parametrize("is_partitioned", [False, True])
def test_balance_describes_terms_and_pools_rare_levels(is_partitioned):
    exp, obs = marked()
    exp.loc[:1, "site"], obs.loc[:2, "site"], obs.loc[196:, "site"] = "five", "five", "four"
    obs.loc[3, "site"] = "one"
    given = pytest.importorskip("dask.dataframe").from_pandas(obs, 3) if is_partitioned else obs
    formula = "y ~ treat + site + center(born.str[:4].astype(int)) + I(pid >= 'b')"
    table = quick(exp, given, formula).balance()
    for label, values in {
        "born.str[:4].astype(int)": lambda x: x["born"].str[:4].astype(int),
        "I(pid >= 'b')[True]": lambda x: x["pid"] >= "b",
        "site[five]": lambda x: x["site"] == "five",
        "site[rare levels]": lambda x: x["site"].isin(["four", "one"]),
    }.items():
        a, b = values(exp), values(obs)
        gap = (b.mean() - a.mean()) / np.sqrt((a.var(ddof=0) + b.var(ddof=0)) / 2)
        np.testing.assert_allclose(table.loc[label], [a.mean(), b.mean(), gap])
    assert len(table) == 6 + 1 + 2


def test_an_older_file_without_data_does_not_pass_its_leak_on(tmp_path):
    exp, obs = marked("categorical")
    res = quick(exp, obs, "y ~ treat + x + I(pid.str[0] == 'a')")
    expected, schema = res.predict(obs), res._data.predictor().schema
    res.remove_data()
    record, curves = res._data.record, res._fit.curves
    curves.balance.loc[f"pid[{exp['pid'][0]}]"] = [1 / 100, 0, -0.14]
    old = replace(record, design=replace(record.design, schema=schema), is_vetted=False)
    res._data.stored = lambda columns: StoredData(old, {})
    res.save(tmp_path / "old.cvci")
    assert MARKER.findall(unpacked((tmp_path / "old.cvci").read_bytes()))
    text, bare = shared_text(CVCIResults.load(tmp_path / "old.cvci"), tmp_path)
    assert not MARKER.findall(text)
    np.testing.assert_allclose(bare.predict(obs), expected)
