"""A flag holds "Y" or a blank, and the blank means no."""

import numpy as np
import pandas as pd
import pytest
from samples import notes, pair, quick

from cvcistats import read_table
from cvcistats._files import describe_parquet, read_parquet_piece

pyreadstat, _ = map(pytest.importorskip, ["pyreadstat", "pyarrow"])

WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "xpt": lambda frame, path: pyreadstat.write_xport(frame, str(path)),
    "dta": lambda frame, path: pyreadstat.write_dta(frame, str(path)),
}
TABLE = pd.DataFrame(
    {
        "AGE": [50.0, 60, 70],
        "DISCFL": ["Y", None, None],
        "smokes": [None, "yes", "yes"],
        "DTHFL": pd.Series([None] * 3, dtype=object),
        "ANL01FN": [1, np.nan, 1],
        "SAFFL": ["Y", "N", None],
        "visits": [1, np.nan, 1],
    }
)
EXPECTED = {"DISCFL": ["Y", "", ""], "smokes": ["", "yes", "yes"], "DTHFL": [""] * 3}
EXPECTED |= {"ANL01FN": [1, 0, 1]}


@pytest.mark.parametrize("ending", WRITERS)
def test_only_the_blanks_of_flags_are_values(tmp_path, ending):
    WRITERS[ending](TABLE, tmp_path / f"adsl.{ending}")
    frame = read_table(tmp_path / f"adsl.{ending}")
    assert frame[list(EXPECTED)].to_dict("list") == EXPECTED
    assert frame[["SAFFL", "visits"]].isna().sum().tolist() == [1, 1]
    (said,) = [note for note in frame.attrs["cvcistats_notes"] if "DISCFL" in note]
    assert said == "Read the blanks in the flag 'DISCFL' as not 'Y', rather than as missing: 2."


def test_a_value_that_is_written_as_unknown_stays_so_outside_cdisc(tmp_path):
    TABLE.to_csv(tmp_path / "adsl.csv", index=False, na_rep="NA")
    frame = read_table(tmp_path / "adsl.csv")
    assert frame[["DISCFL", "smokes"]].isna().sum().tolist() == [0, 1]


def test_the_pieces_of_parquet_have_the_same_flags(tmp_path):
    TABLE.assign(kind=TABLE["DISCFL"].astype("category")).to_parquet(tmp_path, partition_cols="AGE")
    pieces = map(read_parquet_piece, describe_parquet(tmp_path))
    pd.testing.assert_frame_equal(pd.concat(pieces, ignore_index=True), read_table(tmp_path))


@pytest.mark.parametrize("ending", ["csv", "xpt"])
def test_a_fit_keeps_the_rows_with_a_blank(tmp_path, ending):
    tables = [x[["treat", "event"]].assign(old=x["x"] > 0, out=x["z"] > 1) for x in pair()]
    paths = [tmp_path / f"{name}.{ending}" for name in ("exp", "obs")]
    for table, path in zip(tables, paths, strict=True):
        flags = {"AEFL": table["event"], "OLDFL": table["old"], "DISCFL": table["out"]}
        flags = {name: np.where(is_set, "Y", "") for name, is_set in flags.items()}
        WRITERS[ending](table[["treat"]].assign(**flags), path)
    res = quick(*paths, "I(AEFL == 'Y') ~ treat + OLDFL", subset="DISCFL != 'Y'")
    assert res.ate == pytest.approx(quick(*tables, "event ~ treat + old", subset="!out").ate)
    assert "the flag 'AEFL' as not 'Y'" in notes(res)
