"""From Arrow columns to pandas columns, with types that do not depend on the rows at hand."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from cvcistats._files.header import refuse_duplicates
from cvcistats._files.orders import common_order
from cvcistats._files.source import Source
from cvcistats._files.spelling import LARGEST_EXACT_INTEGER


def data_fields(schema: Any, source: Source) -> list[Any]:
    """Return the fields, less unnamed indexes. A named index is a column like any other."""
    refuse_duplicates(schema.names, source)
    return [
        f for f in schema if not re.fullmatch(r"__index_level_\d+__|__null_dask_index__", f.name)
    ]


def pandas_dtype(kind: Any, pieces: Iterable[Any], source: Source) -> Any:
    """Return the dtype for all pieces of a column, or None where Arrow's own choice serves.

    `pieces` is consumed only if the values matter.
    """
    types = source.require("pyarrow").types
    if types.is_boolean(kind):
        return "boolean" if any(piece.null_count for piece in pieces) else None
    if types.is_dictionary(kind):
        levels = [c.dictionary.to_pandas().dropna() for piece in pieces for c in piece.chunks]
        categories = pd.Index(pd.concat(levels).drop_duplicates() if levels else [])
        order = common_order([x.tolist() for x in levels]) if kind.ordered else None
        if order is None:
            return pd.CategoricalDtype(categories)
        return pd.CategoricalDtype(pd.Index(order, dtype=categories.dtype), ordered=True)
    is_decimal = types.is_decimal(kind)
    if not (types.is_integer(kind) or (is_decimal and kind.scale == 0)):
        return "float64" if is_decimal else None
    has_gaps, largest = False, 0
    for piece in pieces:
        has_gaps |= piece.null_count > 0
        extremes = source.require("pyarrow.compute").min_max(piece).as_py().values()
        largest = max(largest, *(abs(extreme or 0) for extreme in extremes))
    if not (has_gaps or is_decimal):
        return None
    if largest <= LARGEST_EXACT_INTEGER:
        return "float64"
    # As floats, long identifiers would merge.
    if is_decimal:
        return "Int64" if largest < 2**63 else "string"
    return "UInt64" if types.is_uint64(kind) else "Int64"


def to_frame(table: Any, dtypes: Mapping[str, Any], source: Source) -> pd.DataFrame:
    arrow = source.require("pyarrow")
    table.validate(full=True)  # damaged offsets would otherwise be followed
    frame: pd.DataFrame = table.replace_schema_metadata().to_pandas(date_as_object=False)
    for name in table.column_names:
        dtype = dtypes[name]
        if isinstance(dtype, pd.CategoricalDtype):
            frame[name] = frame[name].cat.set_categories(dtype.categories, ordered=dtype.ordered)
        elif dtype in ("Int64", "UInt64"):
            exact = table[name].cast(arrow.type_for_alias(dtype.lower()))
            frame[name] = exact.to_pandas(
                types_mapper={exact.type: pd.api.types.pandas_dtype(dtype)}.get
            )
        elif dtype is not None:
            frame[name] = frame[name].astype(dtype)
    return frame
