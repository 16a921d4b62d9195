"""Cross-products by unit, and many small normal equations solved at once.

Symmetric matrices are packed: the upper triangle, row by row, along the last axis.
"""

from dataclasses import dataclass
from functools import cache
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from cvcistats._core.rows import Array

# A column is aliased when earlier columns explain all but this share of its sum of squares.
_ALIASED = 1e-11
_ESTIMABLE = 1e-6
_COLLINEAR = 1e-10
_CACHED_CELLS = 2**18
_LAPACK_COLUMNS = 64
_MOST_RESTARTS = 20
# With fewer products than this in a unit, a Python loop over units costs more than they do.
_LOOP_PRODUCTS = 2_000
# BLAS beats a sparse product on a wide table, unless few of the factors are other than zero.
_DENSE_GAIN = 8
_DENSE_WIDTH = 30

Sparse: TypeAlias = "sparse.csr_array[np.float64, tuple[int, int]]"


def packed_size(n_columns: int) -> int:
    return n_columns * (n_columns + 1) // 2


@cache
def _triangle(n_columns: int) -> tuple[Array, Array]:
    rows, columns = np.triu_indices(n_columns)
    return rows, columns


@cache
def diagonal_positions(n_columns: int) -> Array:
    rows, columns = _triangle(n_columns)
    return np.flatnonzero(rows == columns)


def pack(matrices: Array) -> Array:
    rows, columns = _triangle(matrices.shape[-1])
    return matrices[..., rows, columns]


def unpack(packed: Array, n_columns: int) -> Array:
    rows, columns = _triangle(n_columns)
    position = np.empty((n_columns, n_columns), dtype=np.intp)
    position[rows, columns] = position[columns, rows] = np.arange(len(rows))
    return packed[..., position]


def packed_product(packed: Array, vector: Array) -> Array:
    """Return each packed matrix times one vector, without unpacking it."""
    n_columns = len(vector)
    if n_columns < _LAPACK_COLUMNS:
        rows, columns = _triangle(n_columns)
        factors, entries = np.zeros((len(rows), n_columns)), np.arange(len(rows))
        factors[entries, rows], factors[entries, columns] = vector[columns], vector[rows]
        return np.asarray(packed @ factors)
    flat = packed.reshape(-1, packed.shape[-1])
    products = [blas.dspmv(n_columns, 1.0, each, vector, lower=1) for each in flat]
    return np.reshape(products, (*packed.shape[:-1], n_columns))


def row_products(design: Array) -> Array:
    """Return each row's packed outer product with itself."""
    rows, columns = _triangle(design.shape[1])
    products: Array = design.take(rows, axis=1) * design.take(columns, axis=1)
    return products


def product(factors: Sparse, table: Array) -> Array:
    """Return `factors @ table`, by BLAS where that is faster."""
    is_full = factors.nnz * _DENSE_GAIN > factors.shape[0] * factors.shape[1]
    if is_full and table.shape[1] > _DENSE_WIDTH:
        return np.asarray(factors.toarray() @ table)
    return np.asarray(factors @ table)


def unit_totals(values: Array, factors: Array, unit: Array, n_units: int) -> Array:
    """Sum factors (b, n) times values (n, q) within units, giving (b, n_units, q)."""
    n_batch, n_rows = factors.shape
    targets = unit[:, None] + n_units * np.arange(n_batch)
    starts = np.arange(0, n_batch * n_rows + 1, n_batch)
    summing = sparse.csc_array(
        (factors.T.ravel(), targets.ravel(), starts), shape=(n_batch * n_units, n_rows)
    )
    totals: Array = summing @ values
    return totals.reshape(n_batch, n_units, -1)


def unit_cross_products(design: Array, weights: Array, unit: Array, out: Array) -> None:
    """Write each unit's packed X'WX into the rows of `out`, which start as zeros."""
    n_units, n_products = out.shape
    if len(design) * n_products < _LOOP_PRODUCTS * n_units:
        out[:] = unit_totals(row_products(design), weights[None], unit, n_units)[0]
        return
    # Small integers are sorted by radix, in linear time.
    order = np.argsort(unit.astype(np.min_scalar_type(n_units)), kind="stable")
    ends = np.cumsum(np.bincount(unit, minlength=n_units)).tolist()
    triangle = np.ravel_multi_index(_triangle(design.shape[1]), (design.shape[1],) * 2)
    is_uniform = not np.ptp(weights)
    for index, (start, end) in enumerate(zip([0, *ends], ends, strict=False)):
        members = order[start:end]
        block = design.take(members, axis=0)
        weighted = block.T if is_uniform else block.T * weights.take(members)
        out[index] = np.dot(weighted, block).take(triangle)
    if is_uniform:
        out *= weights[0]


@dataclass(frozen=True)
class Solution:
    values: Array  # (..., m, p), zero in aliased columns
    aliased: Array  # (..., p) bool
    estimable: Array  # (..., m) bool: whether that right-hand side lies in the matrix's range


def solve(grams: Array, right: Array, floor: Array | float = 0.0) -> Solution:
    """Solve packed systems (..., q) for right-hand sides (..., m, p).

    As in R's lm, a column that depends on earlier ones is left out. `floor` (..., p) is the least
    sum of squares against which that is judged, for matrices that were formed by subtraction.
    LAPACK has no such factorisation, and is slower on many small matrices, so it gets large ones.
    """
    *batch, n_right, n_columns = right.shape
    scale = np.maximum(grams[..., diagonal_positions(n_columns)], floor).reshape(-1, n_columns)
    grams = grams.reshape(len(scale), -1)
    right = right.reshape(len(scale), n_right, n_columns)
    if n_columns >= _LAPACK_COLUMNS:
        parts = map(_factorised, grams, right, scale)
        values, aliased, estimable = map(np.array, zip(*parts, strict=True))
    else:
        step = max(32, _CACHED_CELLS // n_columns**2)
        blocks = [
            _eliminate(*(np.ascontiguousarray(x[at : at + step].T) for x in (grams, right, scale)))
            for at in range(0, len(scale), step)
        ]
        values, aliased, estimable = (
            np.concatenate(x, axis=-1).T for x in zip(*blocks, strict=True)
        )
    return Solution(
        values.reshape(*batch, n_right, n_columns),
        aliased.reshape(*batch, n_columns),
        estimable.reshape(*batch, n_right),
    )


def cells_per_system(n_columns: int) -> int:
    """Return how many numbers one system adds to a batch. Large systems stay packed."""
    return 2 * n_columns**2 if n_columns < _LAPACK_COLUMNS else packed_size(n_columns) // 2


def _factorised(gram: Array, right: Array, scale: Array) -> tuple[Array, Array, Array]:
    """Solve one system by LAPACK's Cholesky, starting again without each aliased column."""
    n_columns = len(scale)
    upper = lapack.dtpttr(n_columns, gram, uplo="L")[0].T
    aliased = ~(upper.diagonal() > _ALIASED * scale)
    for _ in range(_MOST_RESTARTS):
        matrix = upper.T.copy(order="F")
        matrix[aliased], matrix[:, aliased], matrix[aliased, aliased] = 0, 0, 1
        factor, failed_at = lapack.dpotrf(matrix, lower=1, clean=0, overwrite_a=1)
        is_lost = ~(factor.diagonal() ** 2 > _ALIASED * scale) & ~aliased
        if failed_at:
            is_lost[failed_at - 1 :] = True
        if not is_lost.any():
            values = lapack.dpotrs(factor, (right * ~aliased).T, lower=1)[0].T
            remainders = right[:, aliased] - values @ (upper[aliased].T + upper[:, aliased])
            bound = _ESTIMABLE**2 * scale[aliased] * (values * right).sum(axis=1, keepdims=True)
            return values, aliased, ~(remainders**2 > bound).any(axis=1)
        aliased[is_lost.argmax()] = True
    values, aliased, estimable = _eliminate(gram[:, None], right.T[..., None], scale[:, None])
    return values[..., 0].T, aliased[:, 0], estimable[:, 0]


def _eliminate(grams: Array, right: Array, scale: Array) -> tuple[Array, Array, Array]:
    """Solve a batch of systems, which lies along the last axis, by Cholesky's method."""
    n_columns, n_right, n_batch = right.shape
    factor = np.empty((n_columns, n_columns + n_right, n_batch))
    factor[:, n_columns:] = right
    inverse_pivots = np.zeros((n_columns, n_batch))
    remainders = np.empty_like(right)
    for j, start in enumerate(diagonal_positions(n_columns)):
        column = factor[j, j:]
        column[: n_columns - j] = grams[start : start + n_columns - j]
        column -= np.einsum("kib,kb->ib", factor[:j, j:], factor[:j, j])
        remainders[j] = column[-n_right:]
        kept = column[0] > _ALIASED * scale[j]
        np.divide(1.0, np.sqrt(np.abs(column[0])), out=inverse_pivots[j], where=kept)
        column *= inverse_pivots[j]

    aliased = inverse_pivots == 0
    values = factor[:, n_columns:].copy()
    bound = _ESTIMABLE**2 * scale[:, None] * np.einsum("kmb,kmb->mb", values, values)
    estimable = ~(aliased[:, None] & (remainders**2 > bound)).any(axis=0)
    for j in reversed(range(n_columns)):
        values[j] -= np.einsum("kb,kmb->mb", factor[j, j + 1 : n_columns], values[j + 1 :])
        values[j] *= inverse_pivots[j]
    return values, aliased, estimable


def regression_squares(gram: Array, scores: Array) -> tuple[float, int]:
    """Return a regression's explained sum of squares, and the rank of its design."""
    lengths = np.sqrt(gram.diagonal())
    if not (lengths.any() and np.isfinite(lengths).all()):
        return 0.0, 0
    lengths[lengths == 0] = 1
    variances, axes = np.linalg.eigh(gram / lengths / lengths[:, None])
    kept = variances > _COLLINEAR
    return float((((scores / lengths) @ axes)[kept] ** 2 / variances[kept]).sum()), int(kept.sum())
