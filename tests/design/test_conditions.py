"""Which rows a condition keeps, against a literal three-valued logic and against pandas."""

import datetime
import operator

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import pair, quick, with_times

from cvcistats import CVCIError, CVCIResults
from cvcistats._design.tables.opening import Opened
from cvcistats._design.tables.subset import within_subset

RNG = np.random.default_rng(0)
N = 120


def with_gaps(values):
    return pd.Series(RNG.choice(values, N)).mask(RNG.random(N) < 0.2)


TABLE = pd.DataFrame(
    {
        "row": np.arange(N),
        "age": with_gaps([40.0, 55, 60, 70]),
        "k": with_gaps([-1, 0, 1, 2, 3, 4]).astype("Int64"),
        "site": with_gaps(["north", "south", "a&b!"]),
        "stage": pd.Categorical(with_gaps(["I", "II", "III"]), ordered=True),
        "flag": with_gaps([True, False]).astype("boolean"),
        "n one": RNG.integers(0, 3, N),
        "n two": RNG.integers(0, 5, N),
    }
)


def kept(condition, table=TABLE, **scope):
    """The numbers of the rows that are kept, and the doubts."""
    try:
        opened = within_subset(Opened.of(table, "data_obs"), condition, scope)
    except CVCIError as error:
        if "keeps no row" in str(error):
            return [], []
        raise
    parts = opened.table.collect(lambda part: part["row"].tolist(), ["row"])
    return [row for part in parts for row in part], [x.in_full for x in opened.notes if x.is_doubt]


def rows_of(is_met):
    return np.flatnonzero(is_met).tolist()


# A generated condition is its text and R's value in each row: True, False or None.
COMPARISONS = {"<": operator.lt, ">=": operator.ge, "==": operator.eq, "!=": operator.ne}


def by_row(name, function, at_a_gap=None):
    return [at_a_gap if pd.isna(x) else bool(function(x)) for x in TABLE[name]]


def compared(name, sign, value):
    return f"{name} {sign} {value!r}", by_row(name, lambda x: COMPARISONS[sign](x, value))


def in_range(first, last):
    inside = by_row("k", lambda x: min(first, last) <= x <= max(first, last), False)
    return f"k %in% {first}:{last}", inside


def among(labels, spelling):
    return spelling.format(repr(labels)[1:-1]), by_row("site", labels.__contains__, False)


def is_gap(name, spelling):
    return spelling.format(name), by_row(name, lambda _: False, True)


def negated(part, sign):
    return f"{sign}({part[0]})", [None if x is None else not x for x in part[1]]


def combined(left, sign, right):
    decisive = sign in ("|", "||", "or")
    values = [
        decisive if decisive in both else None if None in both else not decisive
        for both in zip(left[1], right[1], strict=True)
    ]
    return f"({left[0]} {sign} {right[0]})", values


one_of = st.sampled_from
SITES = ["north", "south", "a&b!"]
ATOMS = st.one_of(
    st.builds(compared, one_of(["age", "k"]), one_of(list(COMPARISONS)), one_of([0, 2, 60])),
    st.builds(compared, st.just("stage"), one_of(list(COMPARISONS)), one_of(["I", "II"])),
    st.builds(compared, st.just("site"), one_of(["==", "!="]), one_of(SITES)),
    st.builds(in_range, st.integers(-2, 5), st.integers(-2, 5)),
    st.builds(
        among,
        st.lists(one_of(SITES), min_size=1, max_size=2),
        one_of(["site %in% c({})", "site in [{}]", "site.isin([{}])"]),
    ),
    st.builds(
        is_gap,
        one_of(["age", "k", "site", "stage", "flag"]),
        one_of(["is.na({})", "{}.isna()", "pd.isna({})", "(not {}.notna())"]),
    ),
    st.just(("flag", by_row("flag", bool))),
    one_of([(f"(`{x}` & TRUE)", by_row(x, bool)) for x in ("n one", "n two", "k")]),
)
CONDITIONS = st.recursive(
    ATOMS,
    lambda inner: (
        st.builds(negated, inner, one_of(["!", "~", "not "]))
        | st.builds(combined, inner, one_of(["&", "&&", "and", "|", "||", "or"]), inner)
    ),
    max_leaves=5,
)


@settings(max_examples=100, deadline=None, derandomize=True, database=None)
@given(CONDITIONS)
def test_generated_conditions_keep_the_rows_that_r_does(condition):
    text, values = condition
    assert kept(text)[0] == rows_of([value is True for value in values])


AGE, K, SITE = TABLE["age"], TABLE["k"].astype(float), TABLE["site"]


@pytest.mark.parametrize("as_given", [lambda x: x, lambda x: dd.from_pandas(x, 3)])
@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        ("age > 60 | k > 0", (AGE > 60) | (K > 0)),
        ("(age > 60 | k > 0) == 0", (AGE <= 60) & (K <= 0)),
        ("is.na(age) + is.na(k) == 1", AGE.isna() != K.isna()),
        ("ifelse(is.na(age), 99, age) > 60", ~(AGE <= 60)),
        ("ifelse(k > 0, log(k), 9) > 1", (K <= 0) | (K > 2)),
        ("site.fillna('north') == 'north'", SITE.isna() | (SITE == "north")),
        ("age.fillna(value=0) < 50", AGE.fillna(0) < 50),
        ("(age + k).fillna(0) < 50", (AGE + K).fillna(0) < 50),
        ("(age + 1).fillna(k) < 50", (AGE + 1).fillna(K) < 50),
        ("site.str.upper().fillna('NORTH') == 'NORTH'", SITE.isna() | (SITE == "north")),
        ("site.map({'north': 1}).fillna(0) == 0", SITE.isna() | (SITE != "north")),
        ("site.str.contains('th').fillna(True)", SITE.isna() | (SITE != "a&b!")),
        ("~site.str.contains('th', na=False)", ~SITE.isin(["north", "south"])),
        ("site.map(lambda x: x[:1] in ('n', 's'))", SITE.isin(["north", "south"])),
        ("site == @site", SITE == "south"),
        ("k %in% @k:4 | site %in% c(@site, 'north')", (K >= 3) | SITE.isin(["north", "south"])),
        ("k %in% 1:999999999999", K >= 1),
        ("k %in% c(0, 1) == FALSE", ~K.isin([0, 1])),
        ("TRUE == k %in% 0:1", K.isin([0, 1])),
        ("k %in% 0:1 != site %in% 'north'", K.isin([0, 1]) != SITE.isin(["north"])),
        ("k - 1 %in% 0:1 | (k + row) %in% 9", K.isin([1, 2]) | (K + TABLE["row"] == 9)),
        (
            "3 * (row %% 2) == 3 & (row * k) %% 3 == 1",
            (TABLE["row"] * K % 3 == 1) & (K.index % 2 == 1),
        ),
        ("k %in% c(-1, 3:1e9, NA)", ~K.between(0, 2)),
        ("k.isin([1, np.nan])", K.isna() | (K == 1)),
        ("`n one` & `n two`", (TABLE["n one"] > 0) & (TABLE["n two"] > 0)),
        ("!`n two`", TABLE["n two"] == 0),
    ],
)
def test_conditions_against_pandas(condition, expected, as_given):
    assert kept(condition, as_given(TABLE), site="south", k=3) == (rows_of(expected), [])


@pytest.mark.parametrize("held_as", ["frame", "category", "csv", "pieces", "dask"])
def test_the_gaps_of_a_filled_flag_are_still_missing_to_a_test_for_them(
    held_as, tmp_path, monkeypatch
):
    is_set = TABLE["row"] % 7 == 6
    table = TABLE[["row"]].assign(DISCFL=pd.Series("Y", TABLE.index).where(is_set))
    table["ANL01FN"], table["SAFFL"] = np.where(is_set, 1, np.nan), np.where(is_set, "Y", "")
    table.to_csv(tmp_path / "adsl.csv", index=False)
    table.to_parquet(tmp_path / "adsl.parquet")
    monkeypatch.setattr("cvcistats._design.tables.partitions._MOST_LOADED_CELLS", 0)
    data = {
        "frame": table,
        "category": table.astype({"DISCFL": "category"}),
        "dask": dd.from_pandas(table, 3),
        "csv": tmp_path / "adsl.csv",
        "pieces": tmp_path / "adsl.parquet",
    }[held_as]
    for condition in "!is.na(DISCFL)", "DISCFL.notna()", "ANL01FN.notna()":
        assert kept(condition, data)[0] == rows_of(is_set)
    for condition in "is.na(DISCFL) & DISCFL != 'Y'", "DISCFL.fillna('N') == 'N'":
        assert kept(condition, data)[0] == rows_of(~is_set)
    assert len(kept("SAFFL.notna()", table)[0]) == N  # it had no gaps to fill


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("site == @place", "@place, which is not defined"),
        ("is.na(age, k)", r"is\.na\(\) takes one column"),
        ("is.na()", r"is\.na\(\) takes one column"),
        ("age.fillna(0, limit=1) < 50", "only the value"),
        ("k == 1:3", "can only follow %in%"),
        ("k %in% 2*1:3", "need brackets"),
        ("row * k %in% c(1, 2)", "R applies %in% before the arithmetic"),
        ("k %in% c(1, 2) * 2 > 1", "R applies %in% before the arithmetic"),
        ("2 * k %% 2 == 0", "R applies %% before the arithmetic"),
        ("age > age.mean() | flag", "depends on the other rows"),
    ],
)
def test_conditions_that_have_no_sure_meaning(condition, message):
    with pytest.raises(CVCIError, match=message):
        kept(condition)


@pytest.mark.parametrize("engine", ["patsy", "formulaic"])
@pytest.mark.parametrize(
    ("in_r", "in_python"),
    [
        ("Surv(time, !CNSR) ~ treat", "Surv(time, died) ~ treat"),
        ("Surv(time, CNSR == 0 | CNSR == 2) ~ treat", "Surv(time, CNSR != 1) ~ treat"),
        ("!event ~ treat + I(x > 0 & event)", "I(1 - event) ~ treat + I((x > 0) * event)"),
        ("y ~ treat + I(site %in% c('west'))", "y ~ treat + I(site == 'west')"),
        ("y ~ treat + I(cluster %in% 0:9 == FALSE)", "y ~ treat + I(cluster > 9)"),
        ("y ~ treat + C(cluster %% 3)", "y ~ treat + C(cluster % 3)"),
        ("Surv(time, died & count > 0) ~ treat", "Surv(time, died * (count > 0)) ~ treat"),
        ("Surv(time, died == 1 & count > 0) ~ treat", "Surv(time, died * (count > 0)) ~ treat"),
        ("y ~ treat + I(count > CNSR & event)", "y ~ treat + I((count > CNSR) * event)"),
        ("y ~ treat + I(cluster % 2 | 1 < x)", "y ~ treat + I(cluster % 2 + (x > 1) > 0)"),
        ("y ~ treat + I(cluster & 2 == 2)", "y ~ treat + I(cluster % 4 > 1)"),
        (
            "y ~ treat + I(((cluster & 2) > 0) & event == 1)",
            "y ~ treat + I(cluster % 4 * event > 1)",
        ),
    ],
)
def test_the_operators_of_r_in_formulas(in_r, in_python, engine):
    tables = [with_times(x) for x in pair()]
    tables = [x.assign(CNSR=(1 - x["died"]) * (1 + x["event"])) for x in tables]
    horizon = 2 if "Surv" in in_r else None
    fits = [
        quick(*tables, formula, engine=engine, horizon=horizon) for formula in (in_r, in_python)
    ]
    assert fits[0].ate == pytest.approx(fits[1].ate)


def test_a_comparison_comes_before_and_in_braces_too():
    tables = [x.assign(both=(x["x"] > x["z"]) & (x["cluster"] > 0)) for x in pair()]
    res = quick(*tables, "y ~ treat + {x > z & cluster}", engine="formulaic")
    assert res.ate == pytest.approx(quick(*tables, "y ~ treat + both", engine="formulaic").ate)


DAYS = pd.Series(pd.Timestamp("2019-11-01") + pd.to_timedelta(RNG.integers(0, 400, N), "D"))
DAYS[:3] = pd.Timestamp("2020-06-01")
IS_LATE = DAYS >= "2020-06-01"
HELD_AS = {
    "day first": DAYS.dt.strftime("%d/%m/%Y"),
    "month first": DAYS.map(lambda x: f"{x.month}/{x.day}/{x.year}"),
    "category": DAYS.dt.strftime("%d.%m.%Y").astype("category"),
    "iso": DAYS.dt.strftime("%Y-%m-%d"),
    "sas": DAYS.dt.strftime("%d%b%Y:00:00:00").str.upper(),
    "datetime": DAYS,
    "zoned": DAYS.dt.tz_localize("Asia/Tokyo"),
    "objects": DAYS.dt.date,
}


@pytest.mark.parametrize("held_as", HELD_AS)
def test_dates_are_compared_as_dates(held_as):
    table = TABLE.assign(day=HELD_AS[held_as], end="2020-06-01")
    late = ["day >= '2020-06-01'", "'31/05/2020' < day", "day >= '1 June 2020'", "day >= start"]
    late += ["day.between('2020-6-1', '2030-01-01')"]
    for condition in late if held_as == "zoned" else [*late, "day >= end"]:
        assert kept(condition, table, start=datetime.date(2020, 6, 1)) == (rows_of(IS_LATE), [])


@pytest.mark.parametrize("held_as", ["datetime", "zoned", "objects"])
@pytest.mark.parametrize("condition", ["day == '2020-06-01'", "day %in% c('2020-06-01')"])
def test_a_date_equals_its_text(held_as, condition):
    found, _ = kept(condition, TABLE.assign(day=HELD_AS[held_as]))
    assert found == rows_of(DAYS == "2020-06-01")


@pytest.mark.parametrize(
    ("day", "date", "message"),
    [
        (DAYS, "01/06/2020", "'01/06/2020' is ambiguous"),
        (HELD_AS["iso"], "01/06/2020", "'01/06/2020' is ambiguous"),
        (HELD_AS["day first"], "01/06/2020", "is ambiguous.*it is '2020-06-01'"),
        (HELD_AS["month first"], "01/06/2020", "is ambiguous.*it is '2020-01-06'"),
        (DAYS.dt.strftime("01/%m/%Y"), "2020-06-01", "is ambiguous"),
        (DAYS.dt.strftime("%d/%m/%y"), "2020-06-01", "no century"),
    ],
)
def test_a_date_that_could_be_two_is_refused(day, date, message):
    with pytest.raises(CVCIError, match=message):
        kept(f"day >= '{date}'", TABLE.assign(day=day))


def test_an_ambiguous_date_is_refused_beside_an_expression_too():
    table, read = TABLE.assign(day=HELD_AS["day first"]), "pd.to_datetime(day, dayfirst=True)"
    assert kept(f"{read} > '31/05/2020'", table)[0] == rows_of(IS_LATE)
    with pytest.raises(CVCIError, match="is ambiguous"):
        kept(f"{read} >= '01/06/2020'", table)


@pytest.mark.parametrize(
    ("labels", "bound"), [(DAYS.dt.strftime("%m/%Y"), "06/2020"), (["10", "20"] * (N // 2), "1")]
)
def test_codes_that_do_not_sort_as_they_read_are_doubted(labels, bound):
    (doubt,) = kept(f"code >= '{bound}'", TABLE.assign(code=labels))[1]
    assert "alphabetical order" in doubt


@pytest.mark.parametrize("fitted", ["iso", "month first"])
def test_new_rows_must_write_dates_as_the_fitted_rows_did(fitted):
    exp, obs = (x.assign(day=HELD_AS[fitted]) for x in pair(n_exp=N, n_obs=N))
    res = quick(exp, obs, "y ~ treat + I(day >= '2020-06-01')")
    with pytest.raises(CVCIError, match="written"):
        res.predict(obs.assign(day=HELD_AS["day first"]))


DOSE = pd.Series(RNG.choice([0.05, 0.1, 0.3, 0.7], N))


@pytest.mark.parametrize(
    "dose", [DOSE.astype("float32"), DOSE.astype("Float32"), DOSE.astype("float32").astype(float)]
)
def test_a_float32_equals_the_decimal_that_it_was(dose):
    for condition, expected in {
        "dose <= 0.1": DOSE <= 0.1,
        "0.7 > dose": DOSE < 0.7,
        "dose != @top": DOSE != 0.7,
        "dose >= @single": DOSE >= 0.7,
        "dose %in% c(0.1, 0.3)": DOSE.isin([0.1, 0.3]),
        "dose.between(0.05, 0.3)": DOSE <= 0.3,
        "dose > 0.100000001": DOSE >= 0.1,
    }.items():
        found, _ = kept(condition, TABLE.assign(dose=dose), top=0.7, single=np.float32(0.7))
        assert found == rows_of(expected)


@pytest.mark.parametrize("engine", ["patsy", "formulaic"])
def test_formulas_compare_dates_and_decimals_in_the_same_way(engine, tmp_path):
    columns = {"day": HELD_AS["day first"], "dose": DOSE.astype("float32")}
    columns |= {"late": IS_LATE, "low": DOSE <= 0.1}
    exp, obs = (x.assign(**columns) for x in pair(n_exp=N, n_obs=N))
    res = quick(exp, obs, "y ~ treat + I(day > '31/05/2020') + I(dose <= 0.1)", engine=engine)
    expected = quick(exp, obs, "y ~ treat + I(late == 1) + I(low == 1)", engine=engine)
    assert res.ate == pytest.approx(expected.ate)
    res.save(tmp_path / "fit", remove_data=True)
    loaded = CVCIResults.load(tmp_path / "fit")
    assert np.asarray(loaded.predict(obs[:2])) == pytest.approx(
        np.asarray(expected.predict(obs[:2]))
    )
