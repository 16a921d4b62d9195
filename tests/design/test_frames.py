"""The same data in any ordinary form give the same answer, or a message that names the cause."""

from decimal import Decimal
from types import SimpleNamespace

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from samples import FORMULA, notes, pair, quick

from cvcistats import CVCIError

EXP, OBS = (
    frame.assign(age=(40 + 10 * frame["z"]).round().astype(int), flag=frame["w"] > 1)
    for frame in pair()
)
WIDE = "y ~ treat + x + age + flag + site"
BASE = quick(EXP, OBS, WIDE)
both_engines = pytest.mark.parametrize("engine", ["patsy", "formulaic"])


def assert_same(res, expected=BASE):
    assert res.ate == pytest.approx(expected.ate)
    assert res.params.to_dict() == pytest.approx(expected.params.to_dict())


def with_gaps(frame, column):
    return frame.assign(**{column: frame[column].astype(object).where(frame.index % 20 != 3, None)})


@both_engines
@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        lambda frame: (
            pl.from_pandas(frame)
            .lazy()
            .with_columns(pl.col("site").cast(pl.Enum(sorted(set(frame["site"])))))
        ),
        pa.Table.from_pandas,
        lambda frame: SimpleNamespace(to_pandas=frame.copy, column_names=list(frame)),
        lambda frame: {name: column.to_numpy() for name, column in frame.items()},
        lambda frame: frame.to_dict("list"),
        lambda frame: frame.convert_dtypes(),
        lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
        lambda frame: frame.astype(object),
        lambda frame: frame.assign(x=[Decimal(value) for value in frame["x"]]),
        lambda frame: frame.set_axis([7] * len(frame)),
        lambda frame: frame.set_index(["cluster", "event"]),
        lambda frame: frame.assign(
            site=pd.Categorical(frame["site"], ["arctic", "east", "north", "south", "west"])
        ),
    ],
)
def test_containers_and_dtypes(convert, engine):
    assert_same(
        quick(convert(EXP), convert(OBS), WIDE, engine=engine), quick(EXP, OBS, WIDE, engine=engine)
    )


@pytest.mark.parametrize(
    ("column", "dtype"),
    [
        ("age", "Int64"), ("age", "int64[pyarrow]"), ("age", "object"), ("treat", "Int64"),
        ("treat", "boolean"), ("flag", "boolean"), ("flag", "bool[pyarrow]"), ("flag", "object"),
        ("site", "string"), ("site", "string[pyarrow]"), ("site", "category"), ("site", "object"),
        ("y", "Float64"), ("y", "double[pyarrow]"), ("x", "object"), ("x", "polars"),
        ("flag", "polars"),
    ],
)  # fmt: skip
def test_missing_values_drop_the_row_and_are_counted(column, dtype):
    def convert(frame):
        gapped = with_gaps(frame, column)
        return (
            pl.DataFrame(gapped.to_dict("list"))
            if dtype == "polars"
            else gapped.astype({column: dtype})
        )

    res = quick(convert(EXP), convert(OBS), WIDE)
    expected = quick(*(frame[frame.index % 20 != 3] for frame in (EXP, OBS)), WIDE)
    assert res.ate == pytest.approx(expected.ate)
    assert sorted(res.params) == pytest.approx(sorted(expected.params))
    assert "Dropped (exp, obs): 10, 40" in notes(res)


def test_missing_values_elsewhere_drop_nothing_and_folds_follow_their_rows():
    assert quick(with_gaps(EXP, "w"), OBS, WIDE).nobs_exp == len(EXP)
    folds, kept = np.arange(len(EXP)) % 4, EXP.index % 20 != 3
    assert_same(
        quick(with_gaps(EXP, "x"), OBS, folds=folds), quick(EXP[kept], OBS, folds=folds[kept])
    )


@both_engines
def test_small_integers_do_not_wrap_round(engine):
    formula, narrow = (
        "y ~ treat + I(age**2)",
        [frame.astype({"age": "int8"}) for frame in (EXP, OBS)],
    )
    assert quick(*narrow, formula, engine=engine).ate == pytest.approx(quick(EXP, OBS, formula).ate)


@both_engines
@pytest.mark.parametrize("outcome", ["yes", "I(event > 0)", "I(answer == 'yes')"])
def test_a_boolean_outcome_is_zero_or_one(outcome, engine):
    frames = [
        frame.assign(yes=frame["event"] == 1, answer=np.where(frame["event"], "yes", "no"))
        for frame in (EXP, OBS)
    ]
    assert_same(
        quick(*frames, f"{outcome} ~ treat + x", engine=engine),
        quick(EXP, OBS, "event ~ treat + x"),
    )


@both_engines
@pytest.mark.parametrize(
    ("column", "formula", "message"),
    [
        (
            OBS["age"].astype(str),
            FORMULA,
            r"'x' of data_obs has numbers stored as text: '\d+'.*C\(x\)",
        ),
        (OBS["age"].astype(str), "y ~ treat + I(x * 2)", "stored as text"),
        (
            OBS["x"].astype(object).where(OBS.index != 5, "."),
            FORMULA,
            r"not numbers: '\.'.*pd.to_numeric",
        ),
        (OBS["x"].astype(str).where(OBS.index != 5, "n/a"), FORMULA, "not numbers: 'n/a'"),
        (OBS["x"].astype(str).where(OBS.index != 5, "n/a"), "x ~ treat", "not numbers: 'n/a'"),
        (
            OBS["x"].where(OBS.index != 5, np.inf),
            FORMULA,
            "term 'x' is infinite or undefined in 1 row of data_obs",
        ),
        (OBS["count"], "y ~ treat + np.log(x)", r"np.log\(x\)"),
        (OBS["x"], "y ~ treat + np.log(x)", r"np.log\(x\)"),
        (OBS["count"], "np.log(x) ~ treat", r"outcome 'np.log\(x\)' is infinite"),
        (pd.date_range("2020", periods=len(OBS)), FORMULA, "'x' of data_obs holds dates.*dt.days"),
        (pd.date_range("2020", periods=len(OBS)).date, FORMULA, "holds dates"),
    ],
)
def test_columns_that_would_silently_mislead(column, formula, message, engine):
    with pytest.raises(CVCIError, match=message):
        quick(EXP, OBS.assign(x=column), formula, "y ~ treat", engine=engine)


@both_engines
def test_the_advice_works(engine):
    dated = OBS.assign(
        day=pd.to_datetime("2020") + pd.to_timedelta(OBS["age"], "D"), code=OBS["event"].astype(str)
    )
    expected = quick(EXP, OBS, "y ~ treat + age + event", "y ~ treat").ate
    formula = "y ~ treat + I((day - pd.Timestamp('2020')).dt.days) + C(code)"
    assert quick(EXP, dated, formula, "y ~ treat", engine=engine).ate == pytest.approx(expected)


def test_a_stray_word_is_found_however_late_it_comes():
    obs = pair(n_obs=3000)[1]
    obs["x"] = obs["x"].astype(str).where(obs.index != 2900, "refused")
    with pytest.raises(CVCIError, match="not numbers: 'refused'"):
        quick(EXP, obs)


def test_text_in_the_data_is_never_evaluated():
    site = OBS["site"].replace("west", "__import__('sys').exit()")
    assert quick(EXP, OBS.assign(site=site), WIDE).ate == pytest.approx(BASE.ate)


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "csv.gz": lambda frame, path: frame.to_csv(
        path, index=False, sep=";", decimal=",", encoding="utf-8-sig"
    ),
    "tsv": lambda frame, path: frame.to_csv(
        path, index=False, sep="\t", encoding="utf-16", na_rep="n/a"
    ),
    "txt": lambda frame, path: frame.to_csv(path, index=False, sep=" ", na_rep="."),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False, startrow=2),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "feather": lambda frame, path: frame.to_feather(path),
    "dta": lambda frame, path: frame.to_stata(path, write_index=False),
}


@pytest.mark.parametrize("ending", WRITERS)
@given(seed=st.integers(0, 10**6))
def test_a_file_in_any_dialect_gives_the_same_estimate(ending, seed, tmp_path_factory):
    frames = [frame[["y", "treat", "x", "site"]] for frame in pair(seed, 50, 60)]
    frames = [frame.assign(x=frame["x"].mask(frame.index == 2)) for frame in frames]
    paths = [tmp_path_factory.mktemp("data") / f"{name}.{ending}" for name in ("exp", "obs")]
    for frame, path in zip(frames, paths, strict=True):
        WRITERS[ending](frame, path)
    formula = "y ~ treat + x + site"
    assert_same(quick(paths[0], str(paths[1]), formula), quick(*frames, formula))


def test_what_the_reader_did_is_in_the_summary(tmp_path):
    EXP.to_csv(tmp_path / "trial.csv", sep=";", decimal=",", index=False)
    assert "data_exp: " in notes(quick(tmp_path / "trial.csv", OBS))
    with pytest.raises(CVCIError, match=r"data_obs: .*absent.csv"):
        quick(EXP, tmp_path / "absent.csv")


@both_engines
@pytest.mark.parametrize("dtype", ["string", "string[pyarrow]", "category"])
def test_text_of_any_dtype_can_be_compared(dtype, engine):
    formula = "y ~ treat + I(site == 'west')"
    res = quick(EXP.astype({"site": dtype}), OBS.astype({"site": dtype}), formula, engine=engine)
    assert res.ate == pytest.approx(quick(EXP, OBS, formula).ate)


def test_a_number_is_never_cast_to_a_boolean():
    row = {"treat": 1, "x": 0, "age": 40, "flag": 1, "site": "west"}
    assert BASE.predict(row).item() == BASE.predict(pd.Series(row | {"flag": True})).item()
    with pytest.raises(CVCIError, match="other than 0 and 1"):
        BASE.predict(row | {"flag": 0.5})


def test_rows_without_weight_are_absent():
    frames = [frame.assign(w=frame["w"] * (frame.index % 4 > 0)) for frame in (EXP, OBS)]
    res = quick(*frames, weights="w", n_folds="loo")
    assert_same(
        res, quick(*(frame[frame["w"] > 0] for frame in frames), weights="w", n_folds="loo")
    )
    assert "or zero weight: 50" in notes(res)


def test_the_gaps_in_a_cdisc_flag_mean_no_in_a_frame_too():
    tables = [x.assign(DISCFL=pd.Series("Y", x.index).where(x["event"] == 1)) for x in (EXP, OBS)]
    res = quick(*tables, "I(DISCFL == 'Y') ~ treat + x")
    assert res.ate == quick(EXP, OBS, "event ~ treat + x").ate
    assert "flag 'DISCFL' of data_exp are read as not 'Y'" in str(res.summary())
    assert tables[0]["DISCFL"].isna().any()


def flagged(frame):
    return frame.assign(DISCFL=pd.Series("Y", frame.index).where(frame["flag"]))


@pytest.mark.parametrize("dtype", [object, "category"])
def test_the_gaps_in_a_cdisc_flag_mean_no_in_partitions(dtype):
    obs = OBS.sort_values("flag", ignore_index=True)  # so that one partition has only gaps
    parts = dd.from_pandas(flagged(obs).astype({"DISCFL": dtype}), 4)
    res = quick(flagged(EXP), parts, "y ~ treat + I(DISCFL == 'Y')", n_folds="loo", n_repeats=1)
    expected = quick(EXP, obs, "y ~ treat + flag", n_folds="loo", n_repeats=1)
    assert res.ate == pytest.approx(expected.ate)
    assert f"of data_obs are read as not 'Y': {(~obs['flag']).sum()}." in notes(res)


@pytest.mark.parametrize("term", ["DISCFL", "I(DISCFL == 'Y')"])
def test_the_gaps_in_a_cdisc_flag_mean_no_in_new_rows(term):
    res = quick(flagged(EXP), flagged(OBS), f"y ~ treat + {term}")
    expected = quick(EXP, OBS, "y ~ treat + flag").predict(OBS)
    for rows in OBS, OBS[~OBS["flag"]]:
        assert res.predict(flagged(rows)).tolist() == pytest.approx(expected[rows.index].tolist())


@pytest.mark.parametrize("convert", [dict, pa.table, pa.record_batch, pl.DataFrame])
def test_long_cluster_ids_with_gaps_stay_apart(convert):
    def fitted(first_id, as_table):
        tables = []
        for frame in EXP, OBS:
            ids = [None, *(first_id + 300 * x for x in frame["cluster"].tolist()[1:])]
            tables.append(as_table(frame[["y", "treat"]].to_dict("list") | {"id": ids}))
        return quick(*tables, "y ~ treat", groups="id").ate_conf_int()

    assert fitted(9 * 10**18, convert) == pytest.approx(fitted(0, pd.DataFrame))
