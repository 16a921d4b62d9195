"""Units: the groups of rows that folds and the bootstrap keep whole.

A unit is a row, a cluster or, in a large source, a random bucket of either.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from cvcistats._core.linalg import Sparse, product
from cvcistats._core.moments import Moments
from cvcistats._core.rows import Array, Rows

_MOST_UNBUCKETED = 4_000
_BUCKETS = 2_000
_FEWEST_BUCKETS = 128
_TABLE_CELLS = 2**24
_SMALLEST_STRATUM = 4


def unit_count(n_keys: int | None, n_columns: int) -> int:
    """Return the number of keys if that is affordable, else as many buckets as have room."""
    room = max(_FEWEST_BUCKETS, _TABLE_CELLS // Moments.width(n_columns))
    if n_keys is not None and n_keys <= min(_MOST_UNBUCKETED, room):
        return n_keys
    return min(_BUCKETS, room)


@dataclass(frozen=True)
class Buckets:
    """The observational units. A row's unit depends on its key alone, not on its partition."""

    count: int
    salt: int | None  # None: every key is its own unit

    @classmethod
    def choose(cls, n_keys: int | None, n_columns: int, rng: np.random.Generator) -> "Buckets":
        count = unit_count(n_keys, n_columns)
        return cls(count, None if count == n_keys else int(rng.integers(2**63)))

    def of(self, key: Array) -> Array:
        if self.salt is None:
            return key
        # SplitMix64. Dealing rows out in turn would understate the variance of sorted data.
        mixed = key.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(self.salt)
        for shift, multiplier in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
            mixed ^= mixed >> np.uint64(shift)
            mixed *= np.uint64(multiplier)
        return ((mixed >> np.uint64(32)) * np.uint64(self.count) >> np.uint64(32)).view(np.int64)


@dataclass(frozen=True)
class Units:
    """The experiment's units, numbered stratum by stratum."""

    of_row: Array  # (n,)
    strata: tuple[range, ...]

    @property
    def count(self) -> int:
        return int(self.strata[-1].stop)

    def shuffled(self, shape: tuple[int, ...], rng: np.random.Generator) -> Array:
        """Return orders (*shape, count) of the units, each stratum permuted in its place."""
        orders = np.tile(np.arange(self.count, dtype=np.int32), (*shape, 1))
        for stratum in self.strata:
            part = orders[..., stratum.start : stratum.stop]
            rng.permuted(part, axis=-1, out=part)
        return orders

    def resampled(self, n_draws: int, rng: np.random.Generator) -> Array:
        """Return bootstrap draws (n_draws, count), each stratum drawn from itself."""
        return np.hstack(
            [
                rng.integers(s.start, s.stop, (n_draws, s.stop - s.start), dtype=np.int32)
                for s in self.strata
            ]
        )


def form_units(rows: Rows, most: int, fold_of_row: Array | None, rng: np.random.Generator) -> Units:
    """Stratify the experiment's keys, and bucket them if there are more than `most`."""
    stratum_of_key = _strata(rows)
    n_keys = len(stratum_of_key)
    n_folds, fold_of_key = 1, np.zeros(n_keys, dtype=np.int16)
    if fold_of_row is not None:
        n_folds, fold_of_key[rows.key] = int(fold_of_row.max()) + 1, fold_of_row
    members = [
        np.flatnonzero(stratum_of_key == stratum) for stratum in range(stratum_of_key.max() + 1)
    ]
    unit_of_key = np.empty(n_keys, dtype=np.intp)
    strata, start = [], 0
    # In order of appearance, so that relabelling the arms leaves the folds as they were.
    for keys in sorted(filter(len, members), key=lambda keys: int(keys[0])):
        wanted = round(most * max(len(keys) / n_keys, 1 / (4 * rows.n_subgroups)))
        if wanted >= len(keys):
            unit = np.arange(len(keys))
        else:
            bucket = (
                rng.integers(max(wanted // n_folds, 1), size=len(keys)) * n_folds
                + fold_of_key[keys]
            )
            unit = (np.cumsum(np.bincount(bucket) > 0) - 1)[bucket]  # skipping the empty ones
        unit_of_key[keys] = start + unit
        strata.append(range(start, start + int(unit.max()) + 1))
        start = strata[-1].stop
    return Units(unit_of_key[rows.key], tuple(strata))


def _strata(rows: Rows) -> Array:
    """Return each key's stratum: by arm, and by subgroup too if no cluster spans several."""
    by_arm = _arm_strata(rows)
    if rows.subgroup is None:
        return by_arm
    subgroup = np.empty(len(by_arm), dtype=np.intp)
    subgroup[rows.key] = rows.subgroup
    return 3 * subgroup + by_arm if (subgroup[rows.key] == rows.subgroup).all() else by_arm


def _arm_strata(rows: Rows) -> Array:
    """Return for each key 0 if its rows are controls, 1 if treated, 2 if it has both."""
    treated, sizes = np.bincount(rows.key, rows.treated), np.bincount(rows.key)
    stratum = (treated > 0).view(np.int8)
    if (is_mixed := (treated > 0) & (treated < sizes)).any():
        stratum[is_mixed] = 2
        counts = np.bincount(stratum)
        # A tiny stratum would hardly vary between replicates.
        stratum[counts[stratum] < _SMALLEST_STRATUM] = counts.argmax()
    return stratum


@dataclass(frozen=True)
class UnitSets:
    """Sets of units, with repeats, indexed by draw (B), split (R) and fold (K)."""

    members: Array  # (B, sizes.sum()): each draw's sets, one after another
    sizes: Array  # (R, K)
    n_units: int

    @classmethod
    def whole(cls, draws: Array, n_units: int) -> "UnitSets":
        """Return each draw as one set."""
        return cls(draws, np.array([[draws.shape[1]]]), n_units)

    @classmethod
    def singly(cls, draws: Array, n_units: int) -> "UnitSets":
        """Return each member of each draw as a set of its own."""
        return cls(draws, np.ones((1, draws.shape[1]), int), n_units)

    def total(self, table: Array) -> Array:
        """Return the sums (B, R, K, ...) of a table (units, q), or of one (b, units, ...)."""
        summing, tables = self._shared, table if table.ndim > 2 else table[None]
        if len(tables) > 1:
            shifts = self.n_units * np.arange(len(tables))[:, None]
            summing = self._matrix(self.members + shifts, self.n_units * len(tables))
        totals = product(summing, tables.reshape(summing.shape[1], -1))
        return totals.reshape(len(self.members), *self.sizes.shape, *tables.shape[2:])

    def total_by(self, table: Array, group: Array, n_groups: int) -> Array:
        """Return the sums (B, R, K, groups, q) of a table (b, units, q), by the units' groups."""
        sizes, members = np.tile(self.sizes.ravel(), len(self.members)), self.members
        n_sums = n_groups * len(sizes)
        kind = np.min_scalar_type(n_sums)  # small integers are sorted by radix, in linear time
        sums = np.repeat(np.arange(0, n_sums, n_groups, dtype=kind), sizes)
        sums += group.astype(kind).take(members.ravel())
        if len(table) > 1:
            members = members + self.n_units * np.arange(len(table))[:, None]
        flat = table.reshape(-1, table.shape[-1])
        members = members.take(np.argsort(sums, kind="stable"))
        summing = _summing(members, np.bincount(sums, minlength=n_sums), len(flat))
        totals: Array = summing @ flat
        return totals.reshape(len(self.members), *self.sizes.shape, n_groups, -1)

    def spread(self, values: Array) -> Array:
        """Return each unit's total (units, q) of the values (B, R, K, q) of its sets."""
        return np.asarray(self._shared.T @ values.reshape(-1, values.shape[-1]))

    def counts(self) -> Array:
        """Return how often each unit is in each set, (B, R, K, units)."""
        return self._shared.toarray().reshape(len(self.members), *self.sizes.shape, -1)

    @cached_property
    def _shared(self) -> Sparse:
        return self._matrix(self.members, self.n_units)

    def _matrix(self, members: Array, width: int) -> Sparse:
        return _summing(members, np.tile(self.sizes.ravel(), len(members)), width)


def _summing(members: Array, sizes: Array, width: int) -> Sparse:
    """Return the matrix whose rows count these runs of members, one run after another."""
    starts = np.concatenate([[0], np.cumsum(sizes)]).astype(members.dtype)
    return sparse.csr_array(
        (np.ones(members.size), members.ravel(), starts), shape=(len(sizes), width)
    )


@dataclass(frozen=True)
class Draws:
    """A batch of data sets made of the units: the data as given, replicates or simulation runs."""

    exp: UnitSets  # one set a draw
    obs_counts: Array  # (B, observational units)

    @classmethod
    def original(cls, units: Units, buckets: Buckets) -> "Draws":
        everyone = np.arange(units.count, dtype=np.int32)[None]
        return cls(UnitSets.whole(everyone, units.count), np.ones((1, buckets.count)))

    def total(self, table: Array) -> Array:
        """Return the sums (B, q) of a table over each draw's experimental units."""
        return self.exp.total(table)[:, 0, 0]


@dataclass(frozen=True)
class Influence:
    """Each unit's first-order share of some estimates' errors: (units, ...), or 0 for none."""

    exp: Array | float
    obs: Array | float = 0.0

    def __add__(self, other: "Influence") -> "Influence":
        return Influence(self.exp + other.exp, self.obs + other.obs)

    def __matmul__(self, weights: Array) -> "Influence":
        """Return the influence on weighted sums of the estimates along the last axis."""
        return Influence(
            *(x @ weights if isinstance(x, np.ndarray) else x for x in (self.exp, self.obs))
        )


def ratio(totals: Array, weights: Array) -> Array:
    """Return the means, which are NaN for an empty set."""
    empty = np.full(np.broadcast_shapes(totals.shape, weights.shape), np.nan)
    return np.asarray(np.divide(totals, weights, out=empty, where=weights > 0))


def mean_influence(weights: Array, totals: Array) -> Array:
    """Return each unit's influence on weighted means, given its weights and weighted totals."""
    whole = weights.sum(axis=0)
    return np.asarray((totals - weights * totals.sum(axis=0) / whole) / whole)
