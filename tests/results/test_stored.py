"""What a release stored still opens. Never rewrite the files in data/stored: add new ones.

Each was written by the release that introduced its format, on Python 3.11. Formats 1 and 2 had
the oldest dependencies that the release allowed. From format 2 on, `write_files` wrote them.
"""

import gzip
import json
import lzma
import pickle
import sys
from dataclasses import replace
from pathlib import Path

import kinds_of_fit
import numpy as np
import pytest
from kinds_of_fit import RELEASED_WITH_FORMAT_1, figures, leaves, predictions, tables
from numpy.testing import assert_allclose
from samples import notes, pair, quick

from cvcistats import CVCIError, CVCIResults, __version__
from cvcistats._report.methods import methods_paragraph
from cvcistats._report.specified import SpecifiedTest
from cvcistats._results.storage import format_1

STORED = Path(__file__).parents[1] / "data" / "stored" / "format_1"
LATER = sorted(STORED.parent.glob("format_[2-9]/*.json"))
FIGURES = json.loads((STORED / "figures.json").read_text())
HAS_CODE = ("local_function", "local_loss")

pytestmark = pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")


def opened(name):
    return pickle.loads(lzma.decompress((STORED / f"{name}.pickle.xz").read_bytes()))


def assert_has(found, stored):
    """Later releases may add keys, and so may scikit-learn to a learner's settings."""
    found, stored = leaves(found), leaves(stored)
    kept = [key for key in stored if "written_by" not in key and " at 0x" not in str(stored[key])]
    assert {key: found[key] for key in kept} == pytest.approx({key: stored[key] for key in kept})


@pytest.mark.parametrize("kind", RELEASED_WITH_FORMAT_1)
def test_a_pickle_of_format_1_opens_whole(kind, tmp_path):
    if kind in HAS_CODE and sys.version_info[:2] != (3, 11):
        with pytest.raises(CVCIError, match="pickled by another version of Python"):
            figures(opened(kind))
        return
    res = opened(kind)
    assert_has(figures(res), FIGURES[kind])
    assert_has(figures(pickle.loads(pickle.dumps(res))), FIGURES[kind])
    assert "Cross-Validated" in str(res.summary())
    assert res.model.fit(n_repeats=1, n_boot=0).ate_obs == pytest.approx(res.ate_obs)
    for plot in res.plot_cv, res.plot_path, *[res.plot_sensitivity] * (kind != "given_folds"):
        assert plot().axes
    res.save(tmp_path / "fit", remove_data=True)
    assert CVCIResults.load(tmp_path / "fit").to_json().count(repr(res.ate))


@pytest.mark.parametrize("path", LATER, ids=lambda path: f"{path.parent.name} {path.stem}")
def test_a_file_and_a_pickle_of_a_later_format_open_whole(path):
    stored = json.loads(path.read_text())
    pickled = pickle.loads(path.with_suffix(".pickle").read_bytes())
    for res in CVCIResults.load(path.with_suffix(".cvci")), pickled:
        assert_has(figures(res), stored)
    bare = CVCIResults.load(path.with_suffix(".bare"))
    assert str(bare.summary()) == str(pickled.summary())
    assert predictions(bare) == pytest.approx(stored["predict"])
    assert kinds_of_fit.fit(path.stem).ate == pytest.approx(stored["json"]["ate"], abs=1e-8)


@pytest.mark.parametrize("path", [None, LATER[0], LATER[-1]], ids=["1", "2", "3"])
def test_an_older_fit_keeps_its_version_when_it_is_saved_again(path, tmp_path):
    res = opened("default") if path is None else CVCIResults.load(path.with_suffix(".cvci"))
    res.save(tmp_path / "fit", remove_data=True)
    for each in res, CVCIResults.load(tmp_path / "fit"), pickle.loads(pickle.dumps(res)):
        record = json.loads(each.to_json())
        assert (record["cvcistats_version"], record["written_by"]) == ("0.1.0", __version__)
    again = res.model.fit(n_repeats=1, n_boot=0)
    assert json.loads(again.to_json())["cvcistats_version"] == __version__


def test_the_summary_and_the_methods_name_another_version_that_made_the_fit():
    res = quick(*pair())
    assert "from cvcistats" not in notes(res)
    assert f"used cvcistats {__version__}." in methods_paragraph(res._fit, SpecifiedTest())
    res._fit = replace(res._fit, computed_by="0.0.7")
    res = pickle.loads(pickle.dumps(res))
    for text in notes(res), methods_paragraph(res._fit, SpecifiedTest()):
        assert f"are from cvcistats 0.0.7. Version {__version__} worked out" in text
        assert "used cvcistats" not in text


def test_format_1_keeps_the_columns_that_it_had():
    assert "shrinkage" in opened("default").compare(strata="older").index


def test_a_model_of_format_1_fits():
    res = opened("model").fit("plugin", **kinds_of_fit.OPTIONS)
    assert res.ate == pytest.approx(FIGURES["two_step"]["json"]["ate"], abs=1e-8)


def test_a_pickle_with_external_controls_opens_whole():
    res = pickle.loads(gzip.decompress((STORED / "external_controls.pickle.gz").read_bytes()))
    stored = json.loads((STORED / "external_controls.json").read_text())
    assert_has(json.loads(res.to_json()), stored)
    assert res.predict().between(0, 1).all()
    assert res.compare().loc["cvci", "estimate"] == res.ate
    assert res.params_at(1).index.equals(res.params.index)
    assert "risk difference" in str(res.summary())


@pytest.mark.parametrize("kind", RELEASED_WITH_FORMAT_1)
def test_the_same_call_and_seed_give_the_released_estimate(kind):
    now, released = json.loads(kinds_of_fit.fit(kind).to_json()), FIGURES[kind]["json"]
    assert leaves(released).keys() - leaves(now).keys() <= {
        key for key in leaves(released) if key.startswith(("/notes", "/settings/learner"))
    }
    found, expected = (
        [record["ate"], record["weight"], *(x["coef"] for x in record["coefficients"].values())]
        for record in (now, released)
    )
    assert_allclose(found, expected, rtol=0, atol=1e-8)


# lambda x: np.tanh(x / scale), as each version compiles it
BYTECODE = {
    (3, 11): (
        "9700740000000000000000000000a00100000000000000000000000000000000000000007c007404"
        "000000000000000000007a0b0000a6010000ab0100000000000000005300"
    ),
    (3, 12): (
        "9700740000000000000000006a030000000000000000000000000000000000007c00740400000000"
        "000000007a0b0000ab010000000000005300"
    ),
    (3, 13): (
        "95005b000000000000000000520300000000000000000000000000000000000055005b0400000000"
        "000000002d0b000035010000000000002400"
    ),
}


@pytest.mark.parametrize("version", BYTECODE)
def test_only_this_pythons_bytecode_is_taken_to_run_here(version):
    is_ours = version == sys.version_info[:2]
    assert format_1._runs_here(bytes.fromhex(BYTECODE[version])) == is_ours


def test_code_of_another_python_is_asked_for_by_name(monkeypatch):
    monkeypatch.setattr(format_1, "_runs_here", lambda _: False)
    res, stored = opened("local_function"), FIGURES["local_function"]
    assert_has(json.loads(res.to_json()), stored["json"])
    with pytest.raises(CVCIError, match=r"needs 'squash'.*another version of Python"):
        res.predict()

    def squash(x):
        return np.tanh(x / 2)

    assert_allclose(res.predict(tables()[1].iloc[6:12]), stored["predict"])
