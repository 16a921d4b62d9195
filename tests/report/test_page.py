"""The one-page report."""

import re
import warnings
from html.parser import HTMLParser

import numpy as np
import pytest
from samples import pair, quick, with_times

from cvcistats import CVCIError, CVCIWarning, Published

EXP, OBS = (with_times(x).assign(name=[f"Patient {i}" for i in x.index]) for x in pair())
SCRIPT = "<script>alert('$x')</script>"


def page_of(res, folder, **test):
    """The tags, the addresses and the text."""
    res.report(folder / "analysis.html", **test)
    tags, text, parser = [], [], HTMLParser()
    parser.handle_starttag, parser.handle_data = (lambda *tag: tags.append(tag)), text.append
    parser.feed((folder / "analysis.html").read_text(encoding="utf-8"))
    addresses = [x for _, pairs in tags for name, x in pairs if name in ("src", "href")]
    return {name for name, _ in tags}, addresses, " ".join(text)


def test_it_is_whole_self_contained_and_holds_no_individual(tmp_path):
    sources = {"registry": OBS, "journal": Published(0.1, 0.05)}
    keywords = {"horizon": 1.5, "by": "site", "reweight": True, "prognostic": True, "n_boot": 30}
    res = quick(EXP, sources, "Surv(time, died) ~ treat + x + z", **keywords)
    _, addresses, text = page_of(res, tmp_path)
    assert len(addresses) == 7
    assert all(address.startswith("data:image/png") for address in addresses)
    shown = re.search(
        r"estimate is (\S+) \(95% confidence interval (\S+) to (\S+);", text.replace("−", "-")
    ).groups()
    assert list(map(float, shown)) == pytest.approx([res.ate, *res.ate_conf_int()], abs=1e-3)
    assert all(
        x in text for x in ("Not eligible", "after weighting", "journal", "n_repeats", "numpy")
    )
    assert not re.search(r"Patient|https?:|url\(|@import", text)


def for_the_reader(res, folder, **test):
    """The text before the settings."""
    text = page_of(res, folder, **test)[2].replace("−", "-")
    return text[text.index("The question") : text.index("This section is for the analyst")]


def test_subgroups_of_a_hazard_ratio_say_what_is_estimated_and_tested(tmp_path):
    keywords = {"measure": "hazard_ratio", "by": "old", "censoring": "adjust"}
    exp, obs = (x.assign(old=x["z"] > 0) for x in (EXP, OBS))
    res = quick(exp, obs, "Surv(time, died) ~ treat + np.tanh(x)", **keywords)
    text = for_the_reader(res, tmp_path, margin=0.9)
    assert "their geometric mean" in text
    assert "Each tests whether the hazard ratio differs from 0.9" in text
    assert not re.search(r"np\.|C\(", text)


def test_a_protocols_analysis_is_told_in_plain_words(tmp_path):
    exp, obs = (
        x.assign(status=np.select([x["died"] == 0, x["z"] > 0.5], ["alive", "death"], "relapse"))
        for x in (EXP, OBS)
    )
    res = quick(
        exp,
        {"registry": obs[obs["treat"] == 0], "phase 2": Published(-0.08, 0.046)},
        "Surv(time, status == 'relapse', competing=status == 'death') ~ treat + x + site",
        horizon=1.5,
        censoring="adjust",
        subset={"registry": "w >= 0.7"},
        max_weight="precision",
    )
    test = {"alpha": 0.025, "alternative": "smaller", "max_bias": 0.05, "max_alpha": 0.1}
    text = for_the_reader(res, tmp_path, margin=0.1, **test)
    assert not re.search(r"data_|formula|Surv\(|\w=|==|\(\)|\w_\w|\[", text)
    capped, alone = (
        res.bias_bounds(value=0.1, **test).iloc[0],
        res.effects(0.025, "smaller").iloc[0],
    )
    limits = re.findall(r"upper 97.5% confidence limit (\S+);", text)
    assert list(map(float, limits)) == pytest.approx(
        [capped["ci_upper"], alone["ci_upper"]], abs=1e-3
    )
    assert ("The test shows" in text) == (capped["p_value"] < 0.025)
    for words in (
        "time to relapse",
        "competing event is death",
        "never above the cap of 10%",
        "only participants with w ≥ 0.7",
        "adjusted for x and site",
        "doubly robust censoring unbiased transformation",
        "capped at what unbiased data",
    ):
        assert words in text
    assert not re.search("Hainmueller|Hoff|Armstrong|Robins", text)


def test_the_methods_follow_the_fit_and_an_unbalanced_mean_is_marked(tmp_path):
    res = quick(EXP, OBS, method="difference", reweight=True, by="site", lambdas=0.5)
    text = for_the_reader(res, tmp_path, max_bias=0.5)
    for words in "comparing the arms' means.", "analyst set", "Hainmueller J", "Armstrong TB":
        assert words in text
    assert "resemble the experiment in 'x', 'z'." in text
    assert ("site = west †" in text, "x †" in text) == (True, False)


def test_a_warning_keeps_its_remedy_for_the_analyst(tmp_path):
    with pytest.warns(CVCIWarning, match="which no row has"):
        res = quick(EXP, OBS, "y ~ treat + I(site.isin(['west', 'wast']))")
    assert "Check the spelling" in page_of(res, tmp_path)[2]
    assert "Check the spelling" not in for_the_reader(res, tmp_path)


def test_users_text_stays_text_and_warnings_are_repeated(tmp_path):
    frames = [x.replace({"site": {"west": SCRIPT}}) for x in (EXP, OBS.assign(y=OBS["y"] / 1000))]
    with pytest.warns(CVCIWarning) as caught:
        res = quick(frames[0], {SCRIPT: frames[1], "_b": Published(1, 1)}, by="site")
    tags, _, text = page_of(res, tmp_path)
    assert "script" not in tags
    assert SCRIPT in text
    assert all(str(x.message).replace(" ", "") in text.replace(" ", "") for x in caught)


@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ treat", "y ~ treat + x"])
def test_it_needs_no_rows(formula, tmp_path):
    res = quick(EXP, OBS, formula)
    with_rows = page_of(res, tmp_path)
    res.remove_data()
    assert page_of(res, tmp_path)[2] == with_rows[2]


def test_a_failure_leaves_the_old_file(tmp_path, monkeypatch):
    res, path = quick(EXP, OBS), tmp_path / "analysis.html"
    path.write_text("old")
    monkeypatch.setattr("cvcistats._report.plots.plot_cv", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        res.report(path)
    assert [(x.name, x.read_text()) for x in tmp_path.iterdir()] == [("analysis.html", "old")]
    monkeypatch.undo()
    with pytest.raises(CVCIError, match="absent"):
        res.report(tmp_path / "absent" / "analysis.html")


@pytest.mark.parametrize("name", ["exp", "obs", "data_obs"])
def test_a_source_named_as_an_argument_is_told_apart_from_the_others(name, tmp_path):
    (exp, obs), other = pair(), pair(1)[1]

    def text(first):
        formulas = {first: "y ~ treat + z", "other": "y ~ treat + x"}
        res = quick(exp, {first: obs, "other": other}, formulas, "y ~ treat + x", weights="w")
        return for_the_reader(res, tmp_path)

    assert text(name) == text("registry").replace("registry", name)


@pytest.mark.parametrize(("bound", "is_refuted"), [(0.1, True), (5, False)])
def test_the_answer_says_when_the_data_refute_the_bound(bound, is_refuted, tmp_path):
    res = quick(*pair(bias=2), n_boot=0)
    with warnings.catch_warnings(action="ignore", category=CVCIWarning):
        text = page_of(res, tmp_path, max_bias=bound, max_alpha=0.2)[2]
    answer = text.partition("The answer")[2].partition("The arms")[0]
    assert ("contradict the bound" in answer) == is_refuted
