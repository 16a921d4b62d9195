"""Many weighted samples of the same rows, kept so that only their members cost any work."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from cvcistats._core.linalg import Sparse
from cvcistats._core.rows import Array


@dataclass(frozen=True)
class Samples:
    """F samples of n rows, as one list of their M members, sample by sample."""

    sizes: Array  # (F,) how many different rows each holds
    row: Array  # (M,)
    weights: Array  # (M,)
    n_rows: int

    @classmethod
    def of(cls, weights: Array) -> "Samples":
        """Return the samples whose members are the rows with any of these weights (F, n)."""
        n_samples, n_rows = weights.shape
        places, firsts = np.flatnonzero(weights > 0), n_rows * np.arange(n_samples + 1)
        sizes = np.diff(np.searchsorted(places, firsts))
        return cls(sizes, places - firsts[:-1].repeat(sizes), weights.take(places), n_rows)

    def __len__(self) -> int:
        return len(self.sizes)

    def only(self, is_kept: Array) -> "Samples":
        members = is_kept.repeat(self.sizes)
        return Samples(self.sizes[is_kept], self.row[members], self.weights[members], self.n_rows)

    def pick(self, table: Array) -> Array:
        """Return the members' values (M,) from a table (F, n), or from one (1, n) for all."""
        return table.take(self.row if len(table) == 1 else self._places)

    def weighted(self, values: Array) -> Sparse:
        """Return the members' weights times their values (M,), as a matrix (F, n)."""
        shape = len(self), self.n_rows
        return sparse.csr_array((self.weights * values, self.row, self._starts), shape=shape)

    @cached_property
    def _places(self) -> Array:
        return self.row + (self.n_rows * np.arange(len(self))).repeat(self.sizes)

    @cached_property
    def _starts(self) -> Array:
        return np.concatenate([[0], np.cumsum(self.sizes)])
