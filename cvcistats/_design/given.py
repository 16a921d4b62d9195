"""The sources as the user gave them: one table, a published result, or a dict of either."""

import os
from collections.abc import Mapping
from typing import Any

import pandas as pd

from cvcistats._core.errors import Message, listing
from cvcistats._core.limits import MOST_SOURCES
from cvcistats._core.phrases import argument, phrase
from cvcistats._design.published import Published
from cvcistats._design.tables.frames import is_dask


def named_sources(data_obs: Any) -> dict[str, Any]:
    """Return the sources by name. A dict of columns is one table, even if one is a single text."""
    if isinstance(data_obs, list | tuple) and any(map(_is_source, data_obs)):
        raise Message(
            'For several sources, pass {data_obs} as a dict, such as {{"registry": table}}.'
        ).error()
    values = list(data_obs.values()) if isinstance(data_obs, Mapping) else []
    are_paths = [isinstance(value, str | os.PathLike) for value in values]
    if not (values and (all(are_paths) or any(map(_is_source, values)))):
        return {"data_obs": data_obs}
    if len(values) > MOST_SOURCES:
        raise Message(
            "{data_obs} has {count} sources; the limit is {most}. Stack similar ones."
        ).error(count=len(values), most=MOST_SOURCES)
    named = {str(name): value for name, value in data_obs.items()}
    if len(named) < len(values):
        raise Message("The sources of {data_obs} need different names, but have {names}.").error(
            names=listing(data_obs)
        )
    return named


def _is_source(value: Any) -> bool:
    is_table = hasattr(value, "columns") or getattr(getattr(value, "dtype", None), "names", None)
    return isinstance(value, Published | Mapping | pd.DataFrame) or bool(is_table) or is_dask(value)


def labels_of(name: str, n_sources: int) -> tuple[str, str]:
    """Return what messages call a source and its formula. A lone source needs no name."""
    if n_sources == 1:
        return argument("data_obs"), argument("formula_obs")
    source = argument("data_obs", source=name)
    return source, phrase("{formula_obs} for {source}", source=source)


def table_formulas(formula_obs: Any, formula_exp: Any, given: dict[str, Any]) -> dict[str, Any]:
    """Return the formula of each source that has rows."""
    tables = [name for name, data in given.items() if not isinstance(data, Published)]
    if not isinstance(formula_obs, Mapping):
        return dict.fromkeys(tables, formula_obs)
    if not set(tables) <= set(formula_obs) <= set(given):
        raise Message(
            "{formula_obs} has the names {names}, but the tables of {data_obs} are {tables}. Give "
            "one formula for each, or a single one for all."
        ).error(names=listing(formula_obs), tables=listing(tables))
    if isinstance(formula_exp, Mapping):
        raise Message(
            "With a dict as {formula_obs}, give the experiment's own formula as {formula_exp}."
        ).error()
    return {name: formula_obs[name] for name in tables}
