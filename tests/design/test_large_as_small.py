"""A table's size changes neither what is read from it nor its clusters."""

import tempfile
from decimal import Decimal
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import notes, pair, quick

from cvcistats import CVCI, CVCIError
from cvcistats._design.tables import partitions
from cvcistats._design.tables.clusters import cluster_keys
from cvcistats._files import arrow

EXP, OBS = pair(n_obs=300)
CODES = OBS["cluster"]
COLUMNS = {
    "integers": CODES % 3,
    "gaps": (CODES % 3).astype("Int64").mask(OBS.index > 280),
    "text": OBS["site"],
    "ordered": pd.Categorical(OBS["site"], ["west", "south", "north", "east"], ordered=True),
    "flags": (CODES % 2 == 0).astype("boolean").mask(OBS.index < 9),
    "decimals": (CODES % 3).map(Decimal),
    "dates": pd.to_datetime(CODES % 3, unit="D"),
}


def outcome(path, formula, most_cells):
    with pytest.MonkeyPatch.context() as patch, dask.config.set(scheduler="synchronous"):
        patch.setattr(partitions, "_MOST_LOADED_CELLS", most_cells)
        patch.setattr(arrow, "_PIECE_CELLS", 500)
        try:
            res = quick(EXP, path, formula, "y ~ treat")
        except CVCIError:
            return "refused"
    assert (res.model._data.study("a test").tables[0].cohort.table.frame is None) == (
        most_cells == 0
    )
    return {"rows": res.nobs_obs, "ate": res.ate, **res.params.to_dict()}


@settings(max_examples=20)
@given(
    kind=st.sampled_from(sorted(COLUMNS)),
    layout=st.sampled_from(["file", "parts", "keys", "treat keys", "delta"]),
    index=st.sampled_from([None, "x", "k"]),
    term=st.sampled_from(["k", "C(k)"]),
)
def test_both_paths_agree_or_both_refuse(kind, layout, index, term):
    frame = OBS[["y", "treat", "x"]].assign(k=COLUMNS[kind])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.parquet")
        if layout.endswith("keys"):
            frame.to_parquet(path, partition_cols=["k" if layout == "keys" else "treat"])
        else:
            frame = frame if index is None else frame.set_index(index)
            if layout == "file":
                frame.to_parquet(path, row_group_size=70)
            else:
                path.mkdir()
                frame.iloc[:150].to_parquet(path / "part.0.parquet")
                frame.iloc[150:].to_parquet(path / "000001_0")
                (path / ("_delta_log" if layout == "delta" else "_SUCCESS")).mkdir()
        small, large = (outcome(path, f"y ~ treat + x + {term}", most) for most in (10**9, 0))
    assert large == (small if small == "refused" else pytest.approx(small, abs=1e-8))
    if layout == "delta" or kind in ("integers", "text"):
        assert (small == "refused") == (layout == "delta")


def test_row_groups_of_one_file_are_partitions(tmp_path, monkeypatch):
    monkeypatch.setattr(partitions, "_MOST_LOADED_CELLS", 0)
    monkeypatch.setattr(arrow, "_PIECE_CELLS", 500)
    OBS.to_parquet(tmp_path / "one.parquet", row_group_size=100)
    assert (
        partitions.open_table(tmp_path / "one.parquet", "data_obs").collect(len, ["y"]) == [100] * 3
    )


def keys_in_partitions(first, second):
    parts = [OBS.assign(id=first, row=OBS.index)[:150], OBS.assign(id=second, row=OBS.index)[150:]]
    keys = np.empty(len(OBS), dtype=np.uint64)

    def record(rows):
        keys[rows.offset.astype(int)] = rows.key
        return (np.zeros(1),)

    with dask.config.set(scheduler="synchronous"):
        data = partitions.PartitionedTable.of_frames(parts, "data_obs").data
        model = CVCI.from_formula(
            "y ~ treat", None, EXP, data, groups={"obs": "id"}, offset={"obs": "row"}
        )
        model._data.study("a test").tables[0].rows.own.scan(record)
    return keys


LONG, SPARSE = CODES + 10**18, CODES * 10**9 + 10**18 + 1


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (LONG, LONG),
        (-LONG, (-LONG).astype("Int64")),
        (LONG.astype("category"), LONG.astype(object)),
        (CODES.astype("uint64") + np.uint64(2**63), CODES.astype("UInt64") + np.uint64(2**63)),
        (LONG.map(lambda x: x * 1000 + 10**30 if x else x).astype(object),) * 2,
        (LONG.map(Decimal), LONG),
        (LONG.astype(str), LONG.astype(str).astype("category")),
        (CODES, CODES.astype(float)),
        (SPARSE, SPARSE.astype(float)),
    ],
)
def test_clusters_neither_merge_nor_split(first, second):
    keys = keys_in_partitions(first, second)
    assert (pd.factorize(keys)[0] == pd.factorize(CODES)[0]).all()


def test_labels_that_a_float_tells_apart_keep_its_hash():
    keys = keys_in_partitions(SPARSE, SPARSE)
    assert (keys == pd.util.hash_array(SPARSE.to_numpy(float))).all()
    for column in OBS["site"], COLUMNS["dates"]:
        assert (cluster_keys(column, True) == pd.util.hash_array(column.to_numpy(object))).all()


def test_numbers_keep_their_cluster_beside_text():
    alone, mixed = (cluster_keys(pd.Series(x), True) for x in ([7, -0.0], [7, 0, "a"]))
    assert (alone == mixed[:2]).all()


def test_long_ids_that_lost_their_digits_are_refused():
    with pytest.raises(CVCIError, match="'id' of data_obs holds long integers"):
        keys_in_partitions(LONG, LONG.astype(float))


def test_the_summary_of_a_large_table_says_that_its_flags_were_filled(tmp_path, monkeypatch):
    monkeypatch.setattr(partitions, "_MOST_LOADED_CELLS", 0)
    OBS.assign(smokes=(OBS["z"] > 0).map({True: "yes"})).to_parquet(tmp_path / "obs.parquet")
    res = quick(EXP, tmp_path / "obs.parquet", "y ~ treat + smokes", "y ~ treat")
    assert res.ate_obs == pytest.approx(quick(EXP, OBS, "y ~ treat + I(z > 0)").ate_obs)
    assert "The gaps in the flag 'smokes' of data_obs are read as no." in notes(res)
