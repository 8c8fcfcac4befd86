"""The rounds of an integral over the effects, where the individual's densities measure their errors without draws."""

from typing import Self

import numpy as np

from sam_jax._types import Host, Mask, Theta
from sam_jax.densities.base import Redraw, Review, RoundEnd
from sam_jax.densities.selection import Effort, Selection
from sam_jax.densities.tolerance import measured_error
from sam_jax.likelihoods.method import Method
from sam_jax.likelihoods.mixed.modes import find_modes
from sam_jax.likelihoods.mixed.pairs import series_of
from sam_jax.likelihoods.mixed.terms import MOST_PAIRS, MixedTerms
from sam_jax.models.effects import require_mixed

_SEARCHED = 10.0  # With so many tolerances of error in its nodes, a search goes on whatever its densities' error is.
_LARGE = 300  # The errors of more series add up past the tolerance at the first level, so they skip it.


class MixedDensity(MixedTerms):
    @classmethod
    def of(cls, method: Method, selection: Selection) -> Self:
        """An error is mostly that of the nodes, so the densities are refined one round after those."""
        task, level = selection.task, int(selection.effort.level.max())
        series = max(len(series_of(panel)) for panel in task.batch.members) * task.groups
        large = len(require_mixed(task.model).effects) == 1 and series > _LARGE
        inner = Effort.first(task.batch, max(level - 1, 0))
        return cls.on(method, selection, 0 if selection.searching else 1 + large + level, inner)

    def measure(self, theta: Theta, wanted: Mask) -> tuple[Host, Host]:
        """That of the nodes is measured on more of them, and around any modes that have appeared.

        Draws have a Monte Carlo error in its place.
        """
        here, modes, at = self.integrals(theta, wanted), self.modes, np.where(wanted[:, None], theta, self.pilot)
        if (at != self.pilot).any() or not self.level:
            found = find_modes(self.panels, self.panels.populations(at), all_of_them=True)[0]
            modes = found if len(found) > 1 else modes
        finer = here if self.pairs and len(modes) <= len(self.modes) else self._with_more_nodes(theta, wanted, modes)
        error = measured_error(here.value, finer.value, 0.0)
        searched = np.bincount(self.panels.owner, error) < _SEARCHED * self.panels.tolerance
        of_pairs = self._measured_pairs(here, wanted & (searched | (self.level > 0)))[1].reshape(here.shares.shape)
        error += np.where(here.shares > 0, here.shares * of_pairs, 0.0).sum(axis=1)
        return self._on_rows(finer.value), self._on_rows(error)

    def review(self, maximum: RoundEnd, numerical_error: Host) -> Review:
        if not self.pairs or not (pairs := self._needed_draws(maximum, self.pairs, MOST_PAIRS)).any():
            return Review()
        each = np.ones(len(self.rows), int)
        return Review(redraw=Redraw(pairs > 0, maximum.errors.theta, each * pairs.max(), 0 * each))
