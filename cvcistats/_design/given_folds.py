"""The keyword `folds`: labels, (train, test) pairs, or a scikit-learn splitter."""

from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd

from cvcistats._core.errors import CVCIError, Message
from cvcistats._core.limits import MOST_FOLDS
from cvcistats._core.rows import Array
from cvcistats._core.running import Stream, generator
from cvcistats._core.seeding import seeded_copy
from cvcistats._design.experiment import Experiment
from cvcistats._design.formulas.columns import is_missing

_NO_FOLD = -1


def as_labels(exp: Experiment, folds: Any, seed: int) -> Any:
    """Return a label for each row in place of pairs or a splitter, and anything else as it is."""
    if hasattr(folds, "split") and not isinstance(folds, str | bytes):
        return _split(exp, folds, seed)
    if not isinstance(folds, Iterator | list | tuple):
        return folds
    items = iter(folds)
    first = list(islice(items, 1))
    if not first:
        raise CVCIError(
            "folds is empty. A generator is used up by one fit: pass list(splitter.split(...)), "
            "or the splitter itself."
        )
    if not pd.api.types.is_list_like(first[0]):
        return [*first, *islice(items, len(exp.kept_as_given))]
    labels = _label_test_sets(chain(first, items), len(exp.kept_as_given))
    _check_covered(labels[exp.kept_as_given])
    return labels


def fold_codes(exp: Experiment, folds: Any, keys: Array) -> Array:
    """Return the user's fold labels as codes from 0, for the complete rows."""
    if np.ndim(folds) != 1 or len(folds) != len(exp.kept_as_given):
        raise Message(
            "{folds} must give one label for each of the {count:,} rows of {data_exp}, or be "
            "(train, test) pairs or a scikit-learn splitter. For a number of random folds, use "
            "{n_folds}."
        ).error(count=len(exp.kept_as_given))
    labels = pd.Series(getattr(folds, "array", folds))[exp.kept_as_given]
    if is_missing(labels).any():
        raise Message("{folds} has missing labels. Give every row of {data_exp} a fold.").error()
    codes = pd.factorize(labels)[0]
    fold_of_key = np.empty(keys.max() + 1, dtype=codes.dtype)
    fold_of_key[keys] = codes
    if (fold_of_key[keys] != codes).any():
        raise Message(
            "{folds} splits a cluster of {name!r} in {data_exp}. Give all rows of a cluster the "
            "same fold, as GroupKFold does."
        ).error(name=exp.reader.extras["groups"])
    return np.asarray(codes)


def _split(exp: Experiment, splitter: Any, seed: int) -> Array:
    """Return each row's fold. The splitter sees the complete rows, with the treatment as y."""
    frame, reader, kept = exp.frame, exp.reader, exp.kept_as_given
    groups = (
        frame[reader.extras["groups"]].to_numpy(copy=True) if "groups" in reader.extras else None
    )
    arguments = frame.copy(), reader.treated(frame).astype(int), groups
    # A PredefinedSplit ignores the rows that it is given, and may count the incomplete ones.
    counts_all = len(getattr(splitter, "test_fold", ())) == len(kept)
    try:
        with seeded_copy(splitter, generator(seed, Stream.SPLITS)) as seeded:
            if hasattr(seeded, "get_n_splits"):
                _check_count(seeded.get_n_splits(*arguments))
            found = _label_test_sets(seeded.split(*arguments), len(kept if counts_all else frame))
    except CVCIError:
        raise
    except (TypeError, ValueError) as error:
        raise Message(
            "{folds=splitter} cannot split {data_exp}: {reason}. It is given the treatment as y, "
            "and the column named by {groups}."
        ).error(splitter=splitter, reason=str(error).rstrip(".")) from error
    labels = np.full(len(kept), _NO_FOLD)
    labels[kept] = found[kept] if counts_all else found
    _check_covered(labels[kept])
    return labels


def _label_test_sets(pairs: Iterable[Any], n_rows: int) -> Array:
    labels, n_unused = np.full(n_rows, _NO_FOLD), 0
    for fold, pair in enumerate(pairs):
        _check_count(fold + 1)
        if not hasattr(pair, "__len__") or len(pair) != 2:
            raise _not_positions(n_rows)
        train, test = (_members(rows, n_rows) for rows in pair)
        if (labels[test] != _NO_FOLD).any():
            raise _no_partition("some rows are in several")
        if not test.any():
            raise _no_partition("one is empty")
        labels[test] = fold
        if (train & test).any():
            raise _not_complement()
        n_unused += n_rows - int(np.count_nonzero(train | test))
    # Rows that are in no test set may be in no training set either.
    if n_unused > (labels.max() + 1) * (labels == _NO_FOLD).sum():
        _check_covered(labels)
        raise _not_complement()
    return labels


def _members(rows: Any, n_rows: int) -> Array:
    positions = np.asarray(rows)
    if positions.dtype == bool and positions.shape == (n_rows,):
        return positions
    members = np.zeros(n_rows, dtype=bool)
    if positions.size:
        is_whole = positions.ndim == 1 and positions.dtype.kind in "iu"
        if not (is_whole and positions.min() >= 0 and positions.max() < n_rows):
            raise _not_positions(n_rows)
        members[positions] = True
    return members


def _check_count(n_folds: int) -> None:
    if n_folds > MOST_FOLDS:
        raise Message("{folds} makes over {most:,} folds of {data_exp}. Choose fewer.").error(
            most=MOST_FOLDS
        )


def _check_covered(labels: Array) -> None:
    if n_left := int((labels == _NO_FOLD).sum()):
        raise _no_partition(f"{n_left:,} rows are in none")


def _no_partition(fault: str) -> CVCIError:
    return Message(
        "The test sets of {folds} must partition the rows of {data_exp}, but {fault}. Split the "
        "table that you pass, with a splitter such as StratifiedKFold or GroupKFold. For repeated "
        "random splits, use {n_folds} and {n_repeats}."
    ).error(fault=fault)


def _not_complement() -> CVCIError:
    return Message(
        "Each training set of {folds} must be all rows of {data_exp} outside its test set. Use a "
        "splitter such as StratifiedKFold, or give a label for each row."
    ).error()


def _not_positions(n_rows: int) -> CVCIError:
    return Message(
        "{folds} must give one label for each of the {count:,} rows of {data_exp}, or (train, "
        "test) pairs of positions from 0 to {last:,}, as KFold(5).split({data_exp}) does."
    ).error(count=n_rows, last=n_rows - 1)
