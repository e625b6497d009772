"""The base of all operators: two methods, and the checks that every one needs."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from twin.base.arrays import Array, real_array
from twin.base.errors import DataError
from twin.base.limits import memory_limit, require_memory
from twin.base.promises import public


@public("to_sparse _assembled _backward _entry_count _forward")
class Operator(LinearOperator, ABC):
    """A real linear map with an exact adjoint. It computes in float32 when given float32, else in float64.

    A subclass gives `_forward` and `_backward`, which take and return C-ordered arrays (length, vectors).

    Examples:
        >>> import numpy as np
        >>> from twin import kit
        >>> class Total(kit.Operator):
        ...     def _forward(self, columns):
        ...         return columns.sum(axis=0, keepdims=True)
        ...     def _backward(self, rows):
        ...         return np.repeat(rows, self.shape[1], axis=0)
        >>> total = Total((1, 3))
        >>> (total @ np.array([1.0, 2, 3])).tolist(), (total.T @ np.array([2.0])).tolist()
        ([6.0], [2.0, 2.0, 2.0])
    """

    def __init__(self, shape: tuple[int, int]) -> None:
        super().__init__(np.dtype(np.float64), shape)

    @abstractmethod
    def _forward(self, columns: Array) -> Array: ...

    @abstractmethod
    def _backward(self, rows: Array) -> Array: ...

    def subsets(self, count: int) -> list[tuple[Any, "Operator"]]:
        """Up to `count` balanced parts for ordered subsets, as (rows, operator). By default there is one."""
        return [(slice(None), self)]

    def to_sparse(self, *, max_gb: float | None = None) -> sparse.csr_array:
        """The same map as a CSR matrix. It refuses at once what would take over `max_gb`, by default 4."""
        entries = self._entry_count()
        require_memory(
            entries * (12.0 if entries < 2**31 else 16.0),
            f"A sparse {self.shape[0]:,} × {self.shape[1]:,} matrix of about {entries:,} entries",
            "Use the operator as it is (A @ x, A.T @ y), a coarser grid, or a larger max_gb.",
            limit=min(4e9, memory_limit() / 2) if max_gb is None else max_gb * 1e9,
        )
        return self._assembled()

    def _entry_count(self) -> int:
        return self.shape[0] * self.shape[1]

    def _assembled(self) -> sparse.csr_array:
        """Probes the shorter side with unit vectors. Operators that know their entries do better."""
        tall = self.shape[0] >= self.shape[1]
        size, apply = (self.shape[1], self._forward) if tall else (self.shape[0], self._backward)
        blocks = [sparse.csr_array(apply(np.eye(size, min(16, size - at), -at))) for at in range(0, size, 16)]
        return sparse.csr_array(sparse.hstack(blocks) if tall else sparse.hstack(blocks).T)

    def _checked(self, values: Any, side: int) -> Array:
        array = real_array(values, "The operator's input")
        if array.ndim not in (1, 2) or len(array) != self.shape[side]:
            raise DataError(
                f"This operator takes vectors of length {self.shape[side]:,}, not an array of shape {array.shape}. "
                "Flatten an image or a sinogram with .ravel()."
            )
        return array

    def _matmat(self, values: Array) -> Array:
        return self._forward(real_array(values, "The operator's input"))

    def _rmatmat(self, values: Array) -> Array:
        return self._backward(real_array(values, "The operator's input"))

    def _rmatvec(self, values: Array) -> Array:
        return self._rmatmat(values.reshape(-1, 1)).reshape(-1, *values.shape[1:])

    def matvec(self, x: Any) -> Array:
        return super().matvec(self._checked(x, 1))

    def rmatvec(self, x: Any) -> Array:
        return super().rmatvec(self._checked(x, 0))

    def dot(self, x: Any) -> Any:
        if isinstance(x, LinearOperator) or np.isscalar(x):
            return super().dot(x)
        return super().dot(self._checked(x, 1))

    def _adjoint(self) -> "Operator":
        return _Adjoint(self)

    _transpose = _adjoint


class _Adjoint(Operator):
    def __init__(self, original: Operator) -> None:
        super().__init__(original.shape[::-1])
        self.original = original

    def _forward(self, columns: Array) -> Array:
        return self.original._backward(columns)

    def _backward(self, rows: Array) -> Array:
        return self.original._forward(rows)

    def _adjoint(self) -> Operator:
        return self.original

    _transpose = _adjoint

    def _entry_count(self) -> int:
        return self.original._entry_count()

    def _assembled(self) -> sparse.csr_array:
        return sparse.csr_array(self.original._assembled().T)


class Stacked(Operator):
    """Operators one below the other, with each row scaled."""

    def __init__(self, parts: list[Operator], scales: Array) -> None:
        super().__init__((len(scales), parts[0].shape[1]))
        self.parts, self.scales = parts, scales[:, None]

    def _forward(self, columns: Array) -> Array:
        return np.concatenate([part @ columns for part in self.parts]) * self.scales.astype(columns.dtype)

    def _backward(self, rows: Array) -> Array:
        pieces = np.split(rows * self.scales.astype(rows.dtype), np.cumsum([part.shape[0] for part in self.parts])[:-1])
        return np.sum([part.T @ piece for part, piece in zip(self.parts, pieces, strict=True)], axis=0)
