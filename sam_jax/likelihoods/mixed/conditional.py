"""The law of each series' effects given its data, as weighted nodes. Whatever follows a fit is a mixture over those.

A fit's own nodes are too few for that. A quantile needs close ones, a variance needs far ones, and the law given only a
series' first rows is as wide as the population's.
"""

import dataclasses
from collections.abc import Callable
from functools import cached_property

import numpy as np
from jaxtyping import Float

from sam_jax._types import Host, Theta
from sam_jax.data.observations import Observations
from sam_jax.engine.task import Effort, Task
from sam_jax.errors import ModelError
from sam_jax.likelihoods.mixed.modes import find_modes
from sam_jax.likelihoods.mixed.nodes import COUNTS, MOST_BY_QUADRATURE, Parabolas, Rule, placed
from sam_jax.likelihoods.mixed.pairs import Panels
from sam_jax.likelihoods.problems import Problems
from sam_jax.likelihoods.table import family_of
from sam_jax.models.effects import require_mixed
from sam_jax.numerics.indexing import by_shares, scatter, take

_REACH = 8.0  # In conditional standard deviations. No node lies further out in the population's, either.
_ALONG = 25  # The nodes of the grid for one effect.
_ON_PATHS = 13  # The same where each node is a mean over paths, whose own error is a few percent.
_SCATTERED = 64  # The nodes in place of a grid, at each width. Draws and moments get four times as many.
SLIGHT = 1e-5  # A node with a smaller share changes no law.


@dataclasses.dataclass(frozen=True, eq=False)
class Conditional:
    """Arrays have a row for every series by its number. One that has no term has the population's law."""

    panels: Panels
    effects: Float[Host, "effects series nodes"]  # On their free scales.
    theta: Float[Host, "series nodes params"]  # The individual's parameters.
    log_weights: Float[Host, "series nodes"]  # Under the population's law.
    main_mode: Parabolas

    @property
    def _seen(self) -> Observations:
        return self.panels.task.batch.members[0]

    def _at_pairs(self, function: Callable[[Host, Theta], Host], wanted: Host) -> Host:
        """A function from pairs to their terms, on the wanted nodes. Its last axes are the terms and the nodes."""
        numbers = self.panels.numbers
        series_of_terms = self._seen.series_of_terms
        series, node = np.nonzero(wanted[numbers])
        found = function(series, self.theta[numbers[series], node])
        batch = self.panels.pairs(series).batch
        term = np.searchsorted(series_of_terms, numbers[series])[batch.owner] + np.arange(len(batch.owner))
        table = np.full((*found.shape[:-1], len(series_of_terms), wanted.shape[1]), np.nan)
        table[..., term - batch.starts[batch.owner], node[batch.owner]] = found
        return table

    @cached_property
    def _terms(self) -> Float[Host, "terms nodes"]:
        terms = self._at_pairs(self.panels.terms, np.isfinite(self.log_weights))
        return np.where(np.isnan(terms), -np.inf, terms)

    def shares_along(self, series: int) -> Float[Host, "1+terms nodes"]:
        """The law given none of this series' terms, given the first, and so on."""
        terms = self._terms[self._seen.series_of_terms == series]
        logs = np.cumsum(np.vstack([self.log_weights[series], terms]), axis=0)
        if not np.isfinite(logs.max(axis=1)).all():
            raise ModelError(f"The series {self._seen.names[series]} has no finite likelihood at these parameters.")
        return np.exp(logs - np.logaddexp.reduce(logs, axis=1, keepdims=True))

    @cached_property
    def shares(self) -> Float[Host, "series nodes"]:
        """Given all terms."""
        return np.array([self.shares_along(k)[-1] for k in range(len(self.theta))])

    @cached_property
    def shares_before(self) -> Float[Host, "terms nodes"]:
        """For each term, given the earlier ones of its series."""
        return np.concatenate([self.shares_along(k)[:-1] for k in self.panels.numbers.tolist()])

    def for_each_term(self, function: Callable[[Task, Theta], Host]) -> Float[Host, "... terms nodes"]:
        """A function of the individual's model. It is NaN at nodes that have no share before any term of a series."""
        wanted = np.zeros(self.log_weights.shape, bool)
        np.logical_or.at(wanted, self._seen.series_of_terms, self.shares_before > SLIGHT)
        return self._at_pairs(lambda series, theta: function(self.panels.pairs(series), theta), wanted)

    def moments(self, points: Float[Host, "effects series nodes"]) -> tuple[Host, Host]:
        """The mean and the standard deviation of each series' effects, on the scale of these points."""
        mean = (points * self.shares).sum(axis=-1, keepdims=True)
        return mean[..., 0].T, np.sqrt(((points - mean) ** 2 * self.shares).sum(axis=-1)).T

    @property
    def values(self) -> Float[Host, "effects series nodes"]:
        """The effects as parameters."""
        return np.moveaxis(self.theta[..., self.panels.model.positions], -1, 0)

    def shift(self, series: int, populations: Theta, usual: Host) -> Float[Host, "effects populations"]:
        """How far the mode of this series' effects moves, from the `usual` parameters to each of these."""
        theta = np.vstack([usual, populations])
        mode = take(self.main_mode, np.full(len(theta), series))
        centre = Rule.gauss(len(self.effects), 1)
        modes = placed(self.panels.model, theta, [mode], centre).effects[:, 0].T
        return modes[:, 1:] - modes[:, :1]

    def drawn(self, series: int, count: int, rng: np.random.Generator) -> Host:
        """So many nodes of this series, in proportion to their shares and in random order."""
        return by_shares(self.shares[series], (rng.random() + rng.permutation(count)) / count)


def _rule(purpose: str, size: int, on_paths: bool, narrowest: float) -> Rule:
    """`narrowest` is the least conditional standard deviation, as a share of the population's."""
    width = 1 / narrowest if purpose == "so far" else 1.0
    if size == 1:
        count = _ON_PATHS if on_paths else _ALONG
        finer = {"draws": 3 if on_paths else 10, "so far": 2}.get(purpose, 1)
        return Rule.grid(finer * (count - 1) + 1, max(_REACH, _REACH / 2 * width))
    if purpose == "moments" and size <= MOST_BY_QUADRATURE and not on_paths:
        return Rule.gauss(size, COUNTS[size][-1])
    count = _SCATTERED if on_paths or purpose in ("laws", "so far") else 4 * _SCATTERED
    return Rule.scattered(size, count, [1.0] if width == 1 else [1.0, width**0.5, width])


def conditional_law(problems: Problems, each: Theta, purpose: str) -> Conditional:
    """For one problem, where `each` series has the parameters of its population.

    The nodes suit the "moments" of the effects, "draws" of them, or the "laws" of the states given all rows or the rows
    "so far".
    """
    model = require_mixed(problems.groups.model)
    method = family_of(model.individual).methods[problems.method.name]
    size = len(model.effects)
    panels = Panels(method, problems.task, model.is_random, Effort(), problems.task.tolerance)
    modes, refusals, _ = find_modes(panels, each[panels.numbers], all_of_them=True)
    for refusal in refusals.values():
        raise refusal
    flat = Parabolas(*(np.zeros((len(each), *part.shape[1:])) for part in modes[0]))
    modes = [scatter(flat, panels.numbers, one) for one in modes]
    mean, L = model.prior(each)
    narrowest = (1 + np.linalg.eigvalsh(L.mT @ modes[0].curvature[..., model.positions] @ L).max()) ** -0.5
    nodes = placed(model, each, modes, _rule(purpose, size, method.on_paths, narrowest))
    distance = np.abs(nodes.u).max(axis=-1)
    near = distance < _REACH + distance.min(axis=1, keepdims=True)
    effects = np.where(near[..., None], nodes.effects, mean[:, None])
    theta = model.with_effects(each[:, None], effects)
    return Conditional(panels, effects.transpose(2, 0, 1), theta, np.where(near, nodes.log_weights, -np.inf), modes[0])
