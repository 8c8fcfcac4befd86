"""Which entries of a curvature can differ from 0, and how such a matrix is stored.

With many groups, the parameters fall into small *blocks* that never meet each other, and a few *shared* ones that meet
them all. The matrix then has the shape of an arrow. Each row stores its entries in the shared columns, and then those
in its own block, so work and memory grow linearly with the blocks. With no blocks, that is the ordinary square matrix.
"""

import functools

import numpy as np
from jaxtyping import Float, Int

from sam_jax._types import Host


class Pattern:
    """The layout of a symmetric matrix over `size` parameters.

    Attributes:
        blocks: the positions of the parameters in each block.
        shared: the positions of the others.
        columns: for each stored entry, the column of the square matrix that it stands for.
        diagonal: whether each stored entry lies on the diagonal.
    """

    def __init__(self, size: int, blocks: Int[Host, "blocks width"] | None = None) -> None:
        self.blocks = np.zeros((0, 0), int) if blocks is None else blocks
        self.shared = np.setdiff1d(np.arange(size), self.blocks)
        self.dense = not self.blocks.size
        self.width = len(self.shared) + self.blocks.shape[1]
        within = np.full((size, self.blocks.shape[1]), -1)  # A shared row has no block, and stores zeros there.
        within[self.blocks] = self.blocks[:, None]
        self.columns = np.hstack([np.tile(self.shared, (size, 1)), within])
        self.diagonal = self.columns == np.arange(size)[:, None]

    def pairs(self, values: Float[Host, "*problems params"]) -> Float[Host, "*problems params width"]:
        """For each stored entry, the product of the values at its row and at its column."""
        return values[..., None] * values[..., self.columns]

    def diagonals(self, matrices: Float[Host, "problems params width"]) -> Float[Host, "problems params"]:
        return matrices[:, self.diagonal]

    def slots(self, positions: Int[Host, "parts params"]) -> Int[Host, "parts params params"]:
        """Where in their rows the entries of square matrices over these parameters are stored. −1 is nowhere."""
        slot = np.argmax(self.diagonal, axis=1)[positions]
        shared = slot < len(self.shared)
        return np.where(shared[:, :, None] & ~shared[:, None], -1, slot[:, None])


dense_pattern = functools.cache(Pattern)
