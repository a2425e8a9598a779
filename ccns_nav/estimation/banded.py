"""Least squares for a chain of states, each tied only to those near it, and a few shared parameters.

The unknowns are six for each node, then the shared ones. The normal matrix is block tridiagonal with a
border, so time and memory grow in step with the arc.
"""

import functools
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg, sparse
from scipy.linalg.blas import dtrsm

BLOCK_NODES = 10
"""No equation joins states that are more than this many nodes apart."""
_BLOCK = 6 * BLOCK_NODES


@dataclass(frozen=True, eq=False)
class NormalEquations:
    """Normal equations AᵀA x = Aᵀr of whitened rows, with rᵀr."""

    matrix: sparse.csr_array
    right: np.ndarray
    square: float

    @classmethod
    def of(cls, design: sparse.csr_array, residual: np.ndarray) -> Self:
        return cls((design.T @ design).tocsr(), design.T @ residual, float(residual @ residual))

    @classmethod
    def prior(cls, information: np.ndarray, errors: np.ndarray, first: int, width: int) -> Self:
        """A prior on the unknowns from `first` on, which now lie `errors` from its mean."""
        rows, columns = information.nonzero()
        places = first + rows, first + columns
        matrix = sparse.csr_array((information[rows, columns], places), (width, width))
        right = np.zeros(width)
        right[first : first + len(errors)] = -information @ errors
        return cls(matrix, right, float(errors @ information @ errors))

    def __add__(self, other: Self) -> Self:
        return type(self)(self.matrix + other.matrix, self.right + other.right, self.square + other.square)

    def __mul__(self, weight: float) -> Self:
        return type(self)(self.matrix * weight, self.right * weight, self.square * weight)


def sparse_rows(values: np.ndarray, columns: np.ndarray, width: int) -> sparse.csr_array:
    """A matrix with a row for each of `values` (..., k), placed in `columns`, which broadcast against it."""
    starts = np.arange(0, values.size + 1, values.shape[-1])
    entries = values.ravel(), np.broadcast_to(columns, values.shape).ravel(), starts
    matrix = sparse.csr_array(entries, shape=(len(starts) - 1, width), copy=True)
    matrix.eliminate_zeros()
    return matrix


class BandedSolution:
    """The solution of normal equations, by a block Cholesky factor and its Schur complement."""

    def __init__(self, normal: NormalEquations, nodes: int) -> None:
        size, blocks = 6 * nodes, -(-nodes // BLOCK_NODES)
        self._nodes, padding = nodes, blocks * _BLOCK - size
        self._diagonal, self._below = _tridiagonal_blocks(normal.matrix[:size, :size], blocks)
        # The right-hand side is carried as one more column of the border.
        border = np.hstack([normal.matrix[:size, size:].toarray(), normal.right[:size, None]])
        self._border = np.pad(border, ((0, padding), (0, 0))).reshape(blocks, _BLOCK, -1)
        for k in range(blocks):
            if k:
                self._below[k] = dtrsm(1.0, self._diagonal[k - 1], self._below[k].T, lower=True).T
                self._diagonal[k] -= self._below[k] @ self._below[k].T
                self._border[k] -= self._below[k] @ self._border[k - 1]
            self._diagonal[k] = np.linalg.cholesky(self._diagonal[k])
            self._border[k] = dtrsm(1.0, self._diagonal[k], self._border[k], lower=True)

        reduced = self._border.reshape(blocks * _BLOCK, -1)
        absorbed = reduced.T @ reduced
        corner = linalg.cho_factor(normal.matrix[size:, size:].toarray() - absorbed[:-1, :-1])
        right = normal.right[size:] - absorbed[-1, :-1]
        self.shared_covariance: np.ndarray = linalg.cho_solve(corner, np.eye(len(right)))
        self.shared_step: np.ndarray = linalg.cho_solve(corner, right)

        chi_square = normal.square - absorbed[-1, -1] - right @ self.shared_step
        pivots = np.linalg.diagonal(self._diagonal), np.diag(corner[0])
        log_determinant = 2 * sum(np.log(part).sum() for part in pivots)
        self.deviance: float = chi_square + log_determinant
        """−2 log of the marginal likelihood, less the log determinant of the rows' weights."""

    @property
    def node_step(self) -> np.ndarray:
        """(nodes, 6)."""
        return self._substituted @ np.append(-self.shared_step, 1)

    def node_covariances(self) -> np.ndarray:
        """The covariance (nodes, 6, 6) of each state, by Takahashi's recursion."""
        inverse = np.array([dtrsm(1.0, block, np.eye(_BLOCK), lower=True) for block in self._diagonal])
        covariances, gains = inverse.mT @ inverse, self._below[1:] @ inverse[:-1]
        for k in range(len(gains) - 1, -1, -1):
            covariances[k] += gains[k].T @ covariances[k + 1] @ gains[k]
        own = np.einsum("kninj->knij", covariances.reshape(-1, BLOCK_NODES, 6, BLOCK_NODES, 6))
        through_shared = -self.node_shared_covariances(slice(None)) @ self._substituted[..., :-1].mT
        return own.reshape(-1, 6, 6)[: self._nodes] + through_shared

    def node_shared_covariances(self, shared: slice) -> np.ndarray:
        """Between each state and some of the shared unknowns: (nodes, 6, n)."""
        return -self._substituted[..., :-1] @ self.shared_covariance[:, shared]

    def explained(self, columns: sparse.csr_array) -> np.ndarray:
        """Bᵀ N⁻¹ B (k, 3, 3) for each three columns B of a matrix with a row for each unknown."""
        size, count = 6 * self._nodes, columns.shape[1] // 3
        chain = columns[:size]
        shared = columns[size:].toarray().T - chain.T @ self._substituted[..., :-1].reshape(size, -1)
        shared = shared.reshape(count, 3, -1)
        total = shared @ self.shared_covariance @ shared.mT
        chain.resize(len(self._diagonal) * _BLOCK, 3 * count)
        solved = np.zeros((_BLOCK, 3 * count))
        for k, (diagonal, below) in enumerate(zip(self._diagonal, self._below, strict=True)):
            right = chain[k * _BLOCK : (k + 1) * _BLOCK].toarray() - below @ solved
            solved = dtrsm(1.0, diagonal, right, lower=True)
            each = solved.T.reshape(count, 3, _BLOCK)
            total += each @ each.mT
        return total

    @functools.cached_property
    def _substituted(self) -> np.ndarray:
        """The chain's inverse times the border and the right-hand side: (nodes, 6, shared + 1)."""
        solved = self._border
        for k in range(len(solved) - 1, -1, -1):
            solved[k] = dtrsm(1.0, self._diagonal[k], solved[k], lower=True, trans_a=True)
            if k:
                solved[k - 1] -= self._below[k].T @ solved[k]
        return solved.reshape(-1, 6, solved.shape[-1])[: self._nodes]


def _tridiagonal_blocks(matrix: sparse.csr_array, blocks: int) -> tuple[np.ndarray, np.ndarray]:
    """The diagonal blocks and those left of them. An identity fills up the last."""
    entries = sparse.tril(matrix)
    block, row = np.divmod(entries.row, _BLOCK)
    both = np.zeros((blocks, _BLOCK, 2 * _BLOCK))
    both[block, row, entries.col - (block - 1) * _BLOCK] = entries.data
    filler = np.arange(matrix.shape[0] - (blocks - 1) * _BLOCK, _BLOCK)
    both[-1, filler, _BLOCK + filler] = 1
    return both[..., _BLOCK:], both[..., :_BLOCK]
