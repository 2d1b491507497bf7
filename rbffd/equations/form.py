"""Packing a solution's values, which may be complex or have components, into one real vector.

That vector holds each node's components in turn, and each complex number as its real part and then its imaginary one.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix, kron

from nodegen.arrays import Array
from rbffd.errors import InputError

_TIMES_I = np.array([[0.0, -1.0], [1.0, 0.0]])


class Form(NamedTuple):
    """The type of the value at one node. `shape` is () for one equation, and (components,) for a system."""

    shape: tuple[int, ...] = ()
    is_complex: bool = False

    @staticmethod
    def of(values: Array) -> "Form":
        return Form(values.shape[1:], values.dtype.kind == "c")

    @property
    def components(self) -> int:
        return self.shape[0] if self.shape else 1

    @property
    def width(self) -> int:
        """The number of real numbers at each node."""
        return self.components * (1 + self.is_complex)

    def packed(self, values: Array) -> Array:
        """Return values (n, *shape) as a real vector (n × width,)."""
        if self.is_complex:
            return np.ascontiguousarray(values, dtype=complex).reshape(-1).view(float)
        if values.dtype.kind == "c":
            raise _unexpected_complex()
        return values.reshape(-1)

    def unpacked(self, vector: Array) -> Array:
        """Return a real vector (n × width,) as values (n, *shape)."""
        if self == PLAIN:
            return vector
        return (np.ascontiguousarray(vector).view(complex) if self.is_complex else vector).reshape(-1, *self.shape)

    def spread(self, by_component: Array) -> Array:
        """Return flags or scales (n, components) with an entry for each real number (n × width,)."""
        return by_component.repeat(2) if self.is_complex else by_component.reshape(-1)

    def real(self, matrix: csr_matrix) -> csr_matrix:
        """Return the real matrix that acts on packed values as this one does on flattened ones."""
        if self.is_complex:
            real = kron(matrix.real, np.eye(2), "csr") + kron(matrix.imag, _TIMES_I, "csr")
            real.eliminate_zeros()
            return real
        if matrix.dtype.kind == "c":
            raise _unexpected_complex()
        return matrix


PLAIN = Form()


def block(matrix: csr_matrix, row: int, rows: int, column: int, columns: int) -> csr_matrix:
    """Return a matrix from one component to another as a matrix between the flattened values of all components.

    It takes component `column` of `columns` to component `row` of `rows`.
    """
    if rows == columns == 1:
        return matrix
    return kron(matrix, csr_matrix(([1.0], ([row], [column])), shape=(rows, columns)), "csr")


def _unexpected_complex() -> InputError:
    return InputError(
        "complex values arose in a problem that was real at time 0; let a function give complex values throughout, "
        "and set is_complex on an Operator of your own"
    )
