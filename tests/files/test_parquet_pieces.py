"""The pieces of a Parquet table are what read_table gives, cut up."""

import decimal
import pickle

import pandas as pd
import pytest
from samples import pair, quick

from cvcistats import CVCIError, read_table
from cvcistats._files import describe_parquet, read_parquet_piece

arrow, parquet = map(pytest.importorskip, ["pyarrow", "pyarrow.parquet"])

LONG = 2**62 + 1


def part(gap, level):
    return arrow.table(
        {
            "n": [1, None if gap else 2],
            "ok": [True, None if gap else False],
            "id": [LONG, None if gap else LONG + 1],
            "key": arrow.array([decimal.Decimal(LONG)] * 2, arrow.decimal128(38, 0)),
            "a.b": arrow.array([level, level]).dictionary_encode(),
            "text": [None, None] if gap else ["p", "q"],
            "day": arrow.array([0, 2_932_896], arrow.date32()),
            "__index_level_0__": [5, 5],
        }
    )


def assert_pieces_make_the_whole(path):
    whole, pieces = read_table(path), describe_parquet(path)
    assert sum(piece.n_rows for piece in pieces) == len(whole)
    pd.testing.assert_frame_equal(pieces[0].empty_frame(), whole.iloc[:0])
    start = 0
    for piece in pickle.loads(pickle.dumps(pieces)):
        rows = whole.iloc[start : start + piece.n_rows].reset_index(drop=True)
        pd.testing.assert_frame_equal(read_parquet_piece(piece), rows)
        for chosen in (list(whole)[-1:], list(whole)[::-2]):
            pd.testing.assert_frame_equal(read_parquet_piece(piece, chosen), rows[chosen])
        start += piece.n_rows
    return whole


@pytest.mark.parametrize("statistics", [True, False])
def test_a_folder(tmp_path, statistics):
    for name, table in {
        "t=2/000001_0": part(False, "b"),
        "t=2/000002_0": part(False, "c").slice(0, 0),
        "t=10/part.parquet": part(True, "a"),
        "t=__HIVE_DEFAULT_PARTITION__/part.parquet": part(False, "b"),
    }.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        parquet.write_table(table, tmp_path / name, write_statistics=statistics)
    whole = assert_pieces_make_the_whole(tmp_path)
    assert whole["t"].fillna(-1).tolist() == [2, 2, 10, 10, -1, -1]
    assert whole["id"].tolist() == [LONG, LONG + 1, LONG, pd.NA, LONG, LONG + 1]
    assert whole["key"].tolist() == [LONG] * 6
    assert whole["a.b"].tolist() == list("bbaabb")
    assert [str(whole[name].dtype) for name in ("n", "ok")] == ["float64", "boolean"]


@pytest.mark.parametrize("key", ["treat", "site", "flag", "dose", ["site", "treat"]])
def test_a_folder_whose_files_also_hold_the_keys(tmp_path, key):
    polars = pytest.importorskip("polars")
    exp, obs = pair()
    obs = obs.assign(flag=obs["x"] > 0, dose=obs["event"] / 2, site=obs["site"] + " /é")
    polars.from_pandas(obs).write_parquet(tmp_path, partition_by=key)
    whole = assert_pieces_make_the_whole(tmp_path).sort_values("y")
    assert whole.to_dict("list") == obs.sort_values("y").to_dict("list")
    assert quick(exp, tmp_path).ate_obs == pytest.approx(quick(exp, obs).ate_obs)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [(["01", "1"], ["01", "1"]), (["01", "02"], [1, 2]), (["a=b", "c/ é"], ["a=b", "c/ é"])],
)
def test_different_keys_stay_different(tmp_path, keys, expected):
    pd.DataFrame({"k": keys, "y": [1, 2]}).to_parquet(tmp_path, partition_cols=["k"])
    assert assert_pieces_make_the_whole(tmp_path).sort_values("y")["k"].tolist() == expected


def test_the_row_groups_of_one_file(tmp_path, monkeypatch):
    monkeypatch.setattr("cvcistats._files.arrow._PIECE_CELLS", 20)
    path = tmp_path / "data.parquet"
    table = arrow.concat_tables([part(False, "b"), part(True, "a")], promote_options="default")
    parquet.write_table(table, path, row_group_size=1)
    assert [piece.row_groups for piece in describe_parquet(path)] == [(0, 1, 2), (3,)]
    assert assert_pieces_make_the_whole(path)["n"].fillna(-1).tolist() == [1, 2, 1, -1]


@pytest.mark.parametrize("log", ["_delta_log/0.json", ".hoodie/0", "metadata/v1.metadata.json"])
@pytest.mark.parametrize("folder", ["table", "table/t=1"])
def test_tables_that_keep_deleted_rows_are_refused(tmp_path, log, folder):
    pd.DataFrame({"t": [1], "y": [2]}).to_parquet(tmp_path / "table", partition_cols=["t"])
    (tmp_path / "table" / log).parent.mkdir()
    (tmp_path / "table" / log).touch()
    with pytest.raises(CVCIError, match="include deleted rows"):
        describe_parquet(tmp_path / folder)


@pytest.mark.parametrize(
    ("parts", "is_known"),
    [
        ([["low", "high"], ["low", "mid", "high"]], True),
        ([["mid", "high"], ["low", "mid"]], True),
        ([["low", "high"], ["low", "mid"]], False),
        ([["high", "mid", "low"], ["low", "mid", "high"]], False),
    ],
)
def test_parts_with_their_own_categories_have_one_order_or_none(tmp_path, parts, is_known):
    for number, levels in enumerate(parts):
        stage = pd.Categorical(levels, levels, ordered=True)
        pd.DataFrame({"stage": stage}).to_parquet(tmp_path / f"{number}.parquet")
    stage = assert_pieces_make_the_whole(tmp_path)["stage"]
    assert stage.tolist() == parts[0] + parts[1]
    assert stage.cat.ordered == is_known
    assert not is_known or list(stage.cat.categories) == ["low", "mid", "high"]
