"""Recognise dates that are written as text, and read them without guessing day and month."""

import datetime
import re
from collections.abc import Collection
from typing import Any, Literal

import numpy as np
import pandas as pd

# How a column holds dates. "iso" is text that sorts as its dates do. "text" is any other whose
# values do not show whether the day or the month comes first.
Dates = Literal["", "time", "iso", "text", "day first", "month first"]

_SETTLED = ("day first", "month first")
_MOST_CHECKED = 100
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"\s*(?P<date>\d{4}([-/.])\d\d?\2\d\d?"
    r"|(?P<first>\d\d?)(?P<mark>[-/.])(?P<second>\d\d?)(?P=mark)(?P<year>(\d\d){1,2})"
    rf"|\d\d?[-/ ]?{_MONTH}[-/ ]?(\d\d){{1,2}}|{_MONTH} \d\d?,? \d{{4}})"
    r"([ T:](?P<time>\d\d?:\d\d.*))?\s*",
    re.IGNORECASE,
)
_ISO = re.compile(r"\d{4}(-\d\d(-\d\d([ T]\d\d:.*)?)?)?")  # CDISC leaves off what is unknown


def is_iso(value: Any) -> bool:
    return isinstance(value, str) and bool(_ISO.fullmatch(value))


def dates_among(labels: Collection[Any]) -> Dates:
    """Return how these distinct labels write dates, or "" unless most of them are dates."""
    found = [match for label in labels if (match := _DATE.fullmatch(str(label)))]
    if 2 * len(found) <= len(labels):
        return ""
    if all(is_iso(match[0]) for match in found):
        return "iso"
    has_day = [any(int(match[x] or 0) > 12 for match in found) for x in ("first", "second")]
    return "text" if has_day[0] == has_day[1] else "day first" if has_day[0] else "month first"


def sort_wrongly(labels: Collection[Any]) -> bool:
    """Return whether these are dates whose alphabetical order is not their order in time."""
    return dates_among(labels) not in ("", "iso")


def column_as_dates(column: pd.Series, written: Dates) -> pd.Series:
    if column.dtype.kind in "Mm":
        return column
    codes, values = pd.factorize(column)
    dates = pd.to_datetime([_spelt_safely(value, written) for value in values], format="mixed")
    return pd.Series(dates[codes], column.index)


def still_iso(column: pd.Series) -> pd.Series:
    """Return a column that is compared as text, unless these rows write dates in another way."""
    if sort_wrongly([x for x in column.unique()[:_MOST_CHECKED] if isinstance(x, str)]):
        raise ValueError("Its dates are written in two ways. Read them with pd.to_datetime.")
    return column


def constant_as_dates(value: Any, written: Dates, dtype: Any = None) -> Any:
    """Return one date or a list of them, to compare with a column of this kind and dtype."""
    if pd.api.types.is_list_like(value):
        return [constant_as_dates(each, written, dtype) for each in value]
    # The column cannot settle day and month, since another source may write them the other way.
    if written in _SETTLED and _is_ambiguous(value):
        raise ValueError(
            f"{value!r} is ambiguous: the day or the month may come first. Write the year first. "
            f"Read as this column's dates are, it is {_spelt_safely(value, written).strip()!r}."
        )
    date = pd.Timestamp(_spelt_safely(value, "text"))
    return date if date.tz else date.tz_localize(getattr(dtype, "tz", None))


def is_date(value: Any) -> bool:
    is_text = isinstance(value, str) and bool(_DATE.fullmatch(value))
    return is_text or isinstance(value, datetime.date | np.datetime64)


def _is_ambiguous(value: Any) -> bool:
    if not isinstance(value, str) or not (match := _DATE.fullmatch(value)) or not match["first"]:
        return False
    first, second = int(match["first"]), int(match["second"])
    return first != second and max(first, second) <= 12


def _spelt_safely(value: Any, written: Dates) -> Any:
    """Return a date in a form that pandas can read in one way only. It would guess otherwise."""
    if not isinstance(value, str) or not (match := _DATE.fullmatch(value)):
        return value
    date, remedy = match["date"], "Write a date as in '2020-06-01', and read a column with "
    if not re.search(r"\d{4}", date):
        raise ValueError(f"{value!r} has no century. {remedy}pd.to_datetime(x, format=...).")
    if match["first"]:
        day, month = int(match["first"]), int(match["second"])
        is_settled = written in _SETTLED
        if not is_settled and _is_ambiguous(value):
            raise ValueError(
                f"{value!r} is ambiguous: the day or the month may come first. {remedy}"
                "pd.to_datetime(x, format='%d/%m/%Y') or the like."
            )
        if written == "month first" if is_settled else month > 12:
            day, month = month, day
        if month > 12:
            raise ValueError(
                f"{value!r} is not written as the column's dates are. {remedy}pd.to_datetime."
            )
        date = f"{match['year']}-{month:02}-{day:02}"
    return f"{date} {match['time'] or ''}"
