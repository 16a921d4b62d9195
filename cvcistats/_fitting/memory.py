"""Estimate what the folds will hold in memory at once, and refuse too much beforehand."""

from cvcistats._combining.estimator import Estimator
from cvcistats._core.errors import Message
from cvcistats._core.folds import Splitter
from cvcistats._core.limits import MOST_FOLD_BYTES
from cvcistats._core.moments import Moments
from cvcistats._core.running import block_size
from cvcistats._design.study import Study
from cvcistats._experimental.methods import METHODS
from cvcistats._fitting.options import FitOptions

LARGEST_SPLIT_BLOCK = 500
_DOUBLE = 8
# A set's summary, its complement's, and a copy for the solve.
_SUMMARY_COPIES = 3
# For each unit and each set that is halved: its order and masks, then its place in each draw.
_HALVING_BYTES = 8
_HALVED_DRAW_BYTES = 10


def check_unit_tables(study: Study, options: FitOptions, n_units: int, n_folds: int) -> None:
    """Refuse folds that need so many units that their rows of moments would not fit."""
    _check(_table_bytes(study, options, n_units), n_folds)


def check_blocks(
    study: Study, options: FitOptions, estimator: Estimator, splitter: Splitter, n_repeats: int
) -> None:
    """Refuse a fit whose blocks would not fit. Each has a split, or all those of a replicate."""
    method, n_units, n_folds = estimator.experiment.method, splitter.layout.count, splitter.n_folds
    width = estimator.experiment.block_width + estimator.held_out_width
    blocks = [
        (1, min(n_repeats, block_size(estimator.cells_per_split(splitter), LARGEST_SPLIT_BLOCK)))
    ]
    if options.n_boot:
        n_splits = min(n_repeats, method.replicate_splits)
        n_draws = block_size(estimator.cells_per_draw(splitter, n_splits))
        blocks.append((min(options.n_boot, n_draws), n_splits))
    for n_draws, n_splits in blocks:
        n_sets, per_set = n_folds, _SUMMARY_COPIES * _DOUBLE * n_draws * width
        if method.sets_per_fold > 1:
            n_sets = 2 * n_folds + 1
            per_set += n_units * (_HALVING_BYTES + _HALVED_DRAW_BYTES * n_draws)
        _check(_table_bytes(study, options, n_units) + n_splits * n_sets * per_set, n_folds)


def _table_bytes(study: Study, options: FitOptions, n_units: int) -> int:
    width = sum(Moments.width(x.n_parameters) for x in study.tables[:1] if x.n_shared)
    if study.exp.has_arms and METHODS[options.method].uses_model and options.learner is None:
        width += 2 * Moments.width(study.rows.design.shape[1])  # alone, and beside the scores
    return _DOUBLE * n_units * width


def _check(n_bytes: int, n_folds: int) -> None:
    if n_bytes > MOST_FOLD_BYTES:
        raise Message(
            "{count:,} folds of {data_exp} would need about {size:,.1f} GB at once with this "
            "method and these formulas; the limit is {most:g} GB. Lower {n_folds} or {n_repeats}, "
            "or remove terms."
        ).error(count=n_folds, size=n_bytes / 1e9, most=MOST_FOLD_BYTES / 1e9)
