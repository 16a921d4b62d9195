"""Sizes past which a request is refused before anything is allocated."""

from numbers import Integral

from cvcistats._core.errors import Message
from cvcistats._core.phrases import argument, phrase

MOST_COLUMNS = 1_000
MOST_DESIGN_CELLS = 1_000_000_000
MOST_REPLICATES = 100_000
MOST_REPEATS = 100_000
MOST_FOLDS = 10_000
MOST_FOLD_FITS = 10_000_000
MOST_FOLD_CELLS = 20_000_000
MOST_FOLD_BYTES = 3_000_000_000
MOST_CANDIDATES = 10_000
MOST_STRATA = 100
MOST_SUBGROUPS = 50
LEAST_SHOWN_ROWS = 5  # a label of fewer rows may point to a person
MOST_SOURCES = 50
MOST_SURVIVAL_CELLS = 100_000_000
MOST_TRAINING_ROWS = 200_000
MOST_RUNS = 1_000_000
MOST_SIMULATED_ROWS = 10_000_000
MOST_UNPACKED_BYTES = 2**31
# A saved file that unpacks to more than the first may be at most so many times its own size.
SMALL_ARCHIVE_BYTES = 2**26
MOST_COMPRESSION = 50


def check_count(keyword: str, value: object, least: int, most: int) -> int:
    """Return a whole number in the given range, or say what is allowed.

    `keyword` is the name of one, or a phrase such as the product of two.
    """
    name, given = keyword, phrase("{name}={count}", name=keyword, count=value)
    if keyword.isidentifier():
        name, given = argument(keyword), argument(keyword, str(value))
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise Message("{name} must be a whole number, not {count!r}.").error(name=name, count=value)
    if not least <= int(value) <= most:
        raise Message("{given} is out of range.", "Choose from {least:,} to {most:,}.").error(
            given=given, least=least, most=most
        )
    return int(value)
