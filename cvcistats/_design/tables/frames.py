"""Whatever the user holds their data in, as a pandas frame that we may read but never change."""

import os
from collections.abc import Mapping
from typing import Any

import pandas as pd

from cvcistats._core.errors import CVCIError, Message, Note, listing, reason_of
from cvcistats._core.phrases import joined
from cvcistats._files import read_table
from cvcistats._files.spelling import LARGEST_EXACT_INTEGER


def is_dask(data: Any) -> bool:
    return hasattr(data, "npartitions") and hasattr(data, "to_delayed")


def to_frame(data: Any, source: str) -> pd.DataFrame:
    """Return a shallow copy with rows numbered from 0 and text for column names."""
    frame = _convert(data, source)
    if not len(frame):
        raise Message("{source} has no rows. Check the filter or file that it came from.").error(
            source=source
        )
    frame = frame.copy(deep=False)
    frame.index = pd.RangeIndex(len(frame))
    frame.columns = pd.Index([str(name) for name in frame.columns.tolist()], dtype=object)
    return frame


def kept_frame(data: Any, source: str) -> pd.DataFrame:
    """Return what `to_frame` does, in a form that the user's later edits of `data` do not reach."""
    frame = to_frame(data, source)
    is_converted = isinstance(data, str | os.PathLike | Mapping)  # and so copied already
    return frame if is_converted or _copies_on_write() else frame.copy()


def _copies_on_write() -> bool:
    """Return whether pandas always does. In pandas 2 it is an option, which may be turned off."""
    return int(pd.__version__.partition(".")[0]) >= 3


def row_labels(data: Any) -> pd.Index | None:
    if not isinstance(data, pd.DataFrame):
        return None
    return data.index.copy(deep=not _copies_on_write())


def check_unrepeated(all_columns: list[str], used: list[str], source: str) -> None:
    if repeated := [name for name in used if all_columns.count(name) > 1]:
        raise Message("{source} has several columns named {names}. Rename one.").error(
            source=source, names=listing(repeated)
        )


def value_codes(frame: pd.DataFrame | None) -> dict[str, dict[Any, Any]]:
    """Return the code of each label, for each column that read_table made from value labels."""
    return {} if frame is None else dict(frame.attrs.get("cvcistats_codes", {}))


def take_reading_notes(frame: pd.DataFrame, source: str) -> list[Note]:
    """Return what read_table recoded or skipped, and drop it, as pandas would keep copying it."""
    notes = [
        Note(joined([source, text], ": "), quotes_cells=True)
        for text in frame.attrs.get("cvcistats_notes", ())
    ]
    frame.attrs = {}
    return notes


def _convert(data: Any, source: str) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, str | os.PathLike):
        try:
            return read_table(data)
        except CVCIError as error:
            raise CVCIError(joined([source, reason_of(error)], ": ")) from error
    if is_dask(data):
        raise Message("{source} must be in memory. Pass {source}.compute().").error(source=source)
    if type(data).__module__.startswith("polars"):
        frame = data.collect() if hasattr(data, "collect") else data
        return pd.DataFrame({column.name: _from_polars(column) for column in frame.get_columns()})
    if hasattr(data, "to_pandas"):
        names = getattr(data, "column_names", ()) if hasattr(data, "column") else ()
        arrays = {name: data.column(place) for place, name in enumerate(names)}
        return _with_long_integers(pd.DataFrame(data.to_pandas()), arrays)
    if isinstance(data, Mapping):
        try:
            # By position: Series with different indexes would be aligned and padded.
            frame = pd.DataFrame({name: getattr(x, "array", x) for name, x in data.items()})
        except ValueError as error:
            raise Message(
                "{source} must hold one-dimensional columns of one length: {error}."
            ).error(source=source, error=error) from error
        return _with_long_integers(frame, data)
    if getattr(getattr(data, "dtype", None), "names", None):
        return pd.DataFrame(data)
    given = "missing" if data is None else f"a {type(data).__name__}"
    raise Message(
        "{source} is {given}. Pass a pandas, polars or Arrow table, a dict of columns or a path, "
        "as in cvci({formula_obs}, {formula_exp}, {data_exp}, {data_obs})."
    ).error(source=source, given=given)


def _with_long_integers(frame: pd.DataFrame, given: Mapping[Any, Any]) -> pd.DataFrame:
    """Return the frame with the digits of long IDs, which pandas makes floats if one is missing."""
    for name, values in given.items():
        column = frame.get(name)
        has_gaps = isinstance(column, pd.Series) and column.dtype == float and column.hasnans
        if has_gaps and frame[name].abs().max() >= LARGEST_EXACT_INTEGER:
            exact = pd.array(values.to_pylist() if hasattr(values, "to_pylist") else list(values))
            frame[name] = exact if exact.dtype.kind in "iu" else frame[name]
    return frame


def _from_polars(column: Any) -> Any:
    """Return its values without using pyarrow, which polars' own conversion needs."""
    kind = type(column.dtype).__name__
    if kind == "Enum":
        return pd.Categorical(column.to_list(), categories=column.dtype.categories.to_list())
    if column.dtype.is_integer() and column.null_count():
        return pd.array(column.to_list(), dtype="Int64")
    values = column.to_numpy()
    return values if values.ndim == 1 else list(values)
