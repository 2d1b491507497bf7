"""The form of a solution's values, and the one real vector that steppers and linear solvers see in their place.

That vector holds each node's components in turn, and each complex number as its real part and then its imaginary one.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix, kron

from nodegen.arrays import Array
from rbffd.errors import InputError

_TIMES_I = np.array([[0.0, -1.0], [1.0, 0.0]])


class Form(NamedTuple):
    """shape: of the value at one node; () for one equation, and (components,) for a system."""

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
        """The real numbers at each node."""
        return self.components * (1 + self.is_complex)

    def packed(self, values: Array) -> Array:
        """From (n, *shape) to (n × width,)."""
        if self.is_complex:
            return np.ascontiguousarray(values, dtype=complex).reshape(-1).view(float)
        if values.dtype.kind == "c":
            raise _late_complex()
        return values.reshape(-1)

    def unpacked(self, vector: Array) -> Array:
        if self == PLAIN:
            return vector
        return (np.ascontiguousarray(vector).view(complex) if self.is_complex else vector).reshape(-1, *self.shape)

    def spread(self, by_component: Array) -> Array:
        """From marks or scales (n, components) to one for each real number (n × width,)."""
        return by_component.repeat(2) if self.is_complex else by_component.reshape(-1)

    def real(self, matrix: csr_matrix) -> csr_matrix:
        """The matrix that does to packed values what this one does to flattened ones."""
        if self.is_complex:
            return _without_zeros(kron(matrix.real, np.eye(2), "csr") + kron(matrix.imag, _TIMES_I, "csr"))
        if matrix.dtype.kind == "c":
            raise _late_complex()
        return matrix


PLAIN = Form()


def block(matrix: csr_matrix, row: int, rows: int, column: int, columns: int) -> csr_matrix:
    """A matrix from one of `columns` components to one of `rows`, as one between the flattened values of all."""
    if rows == columns == 1:
        return matrix
    return kron(matrix, csr_matrix(([1.0], ([row], [column])), shape=(rows, columns)), "csr")


def _without_zeros(matrix: csr_matrix) -> csr_matrix:
    matrix.eliminate_zeros()
    return matrix


def _late_complex() -> InputError:
    return InputError(
        "complex values arose in a problem that was real at time 0; let a function give complex values throughout, "
        "and set is_complex on an Operator of your own"
    )
