"""Equality by value, which lets two models that compute the same share their kernels."""

from collections.abc import Hashable


class ByValue:
    """Two objects of one class are equal if their `_identity` is."""

    def _identity(self) -> Hashable:
        return ()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByValue) and type(self) is type(other) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash((type(self), self._identity()))
