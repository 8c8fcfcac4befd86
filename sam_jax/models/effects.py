"""Random effects: parameters that are normal between the series of a panel, each on its free scale.

φᵢ = to_line(θᵢ) = to_line(median) + L uᵢ,      uᵢ ~ N(0, I),      L Lᵀ = diag(sd) · corr · diag(sd)
"""

import dataclasses
import itertools
import math
import re
from collections.abc import Hashable, Mapping, Sequence
from types import ModuleType
from typing import Any

import numpy as np

from sam_jax._types import Host
from sam_jax.arguments import are_names
from sam_jax.data.inputs import Wanted
from sam_jax.data.observations import Observations
from sam_jax.errors import DataError, ModelError
from sam_jax.models.base import Model, require_model
from sam_jax.numerics.scales import POSITIVE, REAL, from_line, to_line
from sam_jax.numerics.small import cholesky

_SPARE_SERIES = 2  # A mean takes one series, and a spread needs two more than that to be told at all.

_SHARED = "name dim equation inputs state_space drift diffusion noise first_law observe held".split()  # noqa: SIM905
"""What a model with random effects takes from its individual as it is."""


class Mixed(Model):
    """A model whose series each have their own value of some parameters. `fit` makes one from `random=`.

    Its parameters are those of the `individual` model, where a random one is the median, and then `sd(c)` for each
    effect and `corr(c,d)` for each pair in one of the `blocks`.

    With `columns`, each effect has an angle `link(c)` for each, whose sine is its correlation with the standardised
    first value of that column. Given those values it has another median, and its sd is smaller by the cosine. In the
    angle, a correlation of 1 is an ordinary point for an optimiser.
    """

    def __init__(self, model: Model, blocks: Sequence[Sequence[str]], columns: Sequence[str] = ()) -> None:
        self._individual = model
        self.blocks = tuple(map(tuple, blocks))
        self.effects = tuple(itertools.chain(*self.blocks))
        self.columns = tuple(columns)
        self._pairs = [pair for block in self.blocks for pair in itertools.combinations(block, 2)]
        spreads = tuple(f"sd({name})" for name in self.effects)
        self._links = tuple(
            f"link({name},{column})" if column else f"link({name})" for name in self.effects for column in self.columns
        )
        correlations = {f"corr({first},{second})": (-1.0, 1.0) for first, second in self._pairs}
        self.param_bounds = {
            **model.param_bounds,
            **dict.fromkeys(spreads, POSITIVE),
            **correlations,
            **dict.fromkeys(self._links, REAL),
        }
        edges = {**model.parameters.edges, **dict.fromkeys(spreads, 0.0)}
        self.parameters = dataclasses.replace(model.parameters, edges=edges, spreads=spreads, links=self._links)
        self.positions = np.array([model.param_names.index(name) for name in self.effects])
        self.is_random = np.isin(model.param_names, self.effects)
        vars(self).update({name: getattr(model, name) for name in _SHARED})

    @property
    def individual(self) -> Model:
        return self._individual

    @property
    def dynamics(self) -> Model:
        return self._individual.dynamics

    @property
    def wanted(self) -> Wanted:
        return self._individual.wanted

    def facts(self, theta: Host, free: Host, seen: Observations) -> dict[str, str]:
        def scale(name: str) -> str:
            low, high = self.param_bounds[name]
            return "normal" if (low, high) == REAL else "logit-normal" if math.isfinite(high - low) else "log-normal"

        laws = ", ".join(f"{name} is {scale(name)}" for name in self.effects)
        laws += " between series. The estimate is the median, and sd is on the normal scale"
        if self.columns:
            laws += ". The effects are linked to the first values, and the sine of a link is its correlation with them"
        return {"Noise": "", "Random effects": laws, **self.individual.facts(theta, free, seen)}

    def factor(self, theta: Any, xp: ModuleType = np) -> Any:
        """L, from parameters on the last axis. It is NaN unless the correlations can hold together."""
        size = len(self.effects)
        own = theta[..., len(self.individual.param_bounds) :]
        places = np.array([{*pair} == {a, b} for pair in self._pairs for a in self.effects for b in self.effects])
        corr = xp.tensordot(own[..., size : size + len(self._pairs)], places.reshape(-1, size, size), 1)
        return own[..., :size, None] * cholesky(corr + np.eye(size), xp)

    def scores_on(self, seen: Observations, rows: Host) -> Host:
        """The standardised first values of the series of these rows, by row, effect and column."""
        table = np.reshape([seen.columns[name][rows] for name in self._links], (len(self._links), len(rows)))
        return table.T.reshape(len(rows), len(self.effects), len(self.columns))

    def _angles(self, theta: Any, xp: ModuleType) -> tuple[Any, Any]:
        """Each effect's links, and their length."""
        links = theta[..., -len(self._links) :].reshape(*theta.shape[:-1], len(self.effects), -1)
        return links, xp.sqrt((links * links).sum(axis=-1) + 1e-100)

    def unexplained(self, theta: Any, xp: ModuleType = np) -> Any:
        """The share of each effect's sd that is left, given the first values."""
        return xp.sqrt(xp.cos(self._angles(theta, xp)[1]) ** 2)

    def given_first(self, theta: Any, scores: Host, xp: ModuleType = np) -> Any:
        """For each row of θ, the medians and the spreads among the series that have these first values."""
        if not self.columns:
            return theta
        count = len(self.individual.param_bounds)
        size = len(self.effects)

        spreads = theta[..., count : count + size]
        links, angles = self._angles(theta, xp)
        shifts = spreads * xp.sin(angles) / angles * (links * scores).sum(axis=-1)
        medians = self.with_effects(theta, self.on_line(theta, xp)[..., self.positions] + shifts, xp)
        return xp.concatenate([medians, spreads * self.unexplained(theta, xp), theta[..., count + size :]], axis=-1)

    def on_line(self, theta: Any, xp: ModuleType = np) -> Any:
        """The individual model's parameters, each on its free scale."""
        edges = enumerate(self.individual.param_bounds.values())
        return xp.stack([to_line(theta[..., j], edge, xp) for j, edge in edges], axis=-1)

    def with_effects(self, theta: Any, effects: Any, xp: ModuleType = np) -> Any:
        """The individual model's parameters, with the random ones at these places on their free scales."""
        columns = [theta[..., j] for j in range(len(self.individual.param_bounds))]
        for k, name in enumerate(self.effects):
            columns[self.positions[k]] = from_line(effects[..., k], self.param_bounds[name], xp)[0]
        return xp.stack(xp.broadcast_arrays(*columns), axis=-1)

    def prior(self, theta: Host) -> tuple[Host, Host]:
        """The mean of the effects on their free scales, and L, on the last axes."""
        factor = self.factor(theta)
        if np.isnan(factor).any():
            raise ModelError("These correlations cannot hold together. Choose smaller ones.")
        return self.on_line(theta)[..., self.positions], factor

    def drawn(self, theta: Host, rng: np.random.Generator) -> Host:
        mean, factor = self.prior(theta)
        effects = mean + np.einsum("...ij,...j->...i", factor, rng.standard_normal(mean.shape))
        return self.with_effects(theta, effects)

    def check_params(self, given: Any, what: str = "params", *, complete: bool = True) -> dict[str, float]:
        checked = super().check_params(given, what, complete=complete)
        own = {name: checked[name] for name in checked.keys() & self.individual.param_bounds}
        return checked | self.individual.check_params(own, what, complete=False)

    def check_panel(self, seen: Observations, by: Mapping[str, Any]) -> None:
        """Refuse a panel or groups with which the effects cannot be estimated."""
        series = seen.series_with_terms
        needed = _SPARE_SERIES + max(map(len, self.blocks))
        if len(seen.names) == 1:
            raise DataError(
                "random= needs a panel, but the data are one series. Pass a list of series, or name the columns that "
                "tell them apart with group= (--group)."
            )
        if len(series) < needed:
            raise DataError(
                f"{len(series)} series are too few to tell a variance between them. It takes at least {needed}, and "
                "about ten for a useful estimate. Give each series its own value with by=."
            )
        for name in self.effects:
            if name in self.individual._needs_an_interval():
                raise ModelError(
                    f"{name} is the size of a noise, so as a random effect it must be positive. Give it that "
                    f"interval with params={{{name!r}: (0, None)}} (--positive {name})."
                )
            if name in by and by[name] is None:
                raise ModelError(
                    f"by= already gives each series its own {name}, which leaves nothing to be random. Keep one of "
                    f"them, or name a column of wider groups, as in by={{{name!r}: 'site'}}."
                )

    def substitute(self, *, inputs: Any = (), params: Any = None, **formulas: str | float) -> Model:
        raise ModelError("Substitute in the model without random effects, and then pass random= to fit.")

    def _identity(self) -> Hashable:
        return self.individual, self.blocks, self.columns

    def __repr__(self) -> str:
        return f"<{self.individual!r} with random={[block if len(block) > 1 else block[0] for block in self.blocks]}>"


def with_random(model: Model, random: Any) -> Model:
    """The model under a user's `random=`."""
    entries = [] if random is None else [random] if isinstance(random, str) else random
    if not isinstance(entries, list | tuple) or not all(isinstance(one, str) or are_names(one) for one in entries):
        raise ModelError(
            f'random must list parameters, with correlated ones in a tuple, as in ["c", ("r", "s")], not {random!r}.'
        )
    individual = require_model(model).individual
    blocks = list[list[str]]()
    for entry in entries:
        names = [entry] if isinstance(entry, str) else entry
        individual.check_names(dict.fromkeys(names), "random", complete=False)
        elements = [element for name in names for element in individual.parameters.elements(name)]
        blocks += [[element] for element in elements] if isinstance(entry, str) else [elements] if elements else []
    every = [*itertools.chain(*blocks)]
    for name in (name for name in every if every.count(name) > 1):
        raise ModelError(f"random names {name} twice. Name it once, in a tuple with those that it is correlated with.")
    return Mixed(individual, blocks) if blocks else model


def with_effects_in(model: Model, params: Any) -> Model:
    """The model with the random effects that names such as `sd(c)`, `corr(c,d)` and `link(c)` stand for."""
    keys = [name for name in params if isinstance(name, str)] if isinstance(params, Mapping) else []
    names = [match[1] for key in keys if (match := re.fullmatch(r"sd\((.+)\)", key))]
    if not names or require_model(model).individual is not model:
        return model
    earlier = {
        b: {a for a in names if f"corr({a},{b})" in keys} for b in names
    }  # Within its block of correlated effects.
    blocks = ([b for b in names if a == b or a in earlier[b] or b in earlier[a]] for a in names)
    ordered = (sorted(block, key=lambda name: len(earlier[name])) for block in blocks)
    mixed = require_mixed(with_random(model, [*dict.fromkeys(map(tuple, ordered))]))
    prefix = f"link({names[0]}"
    columns = [key[len(prefix) + 1 : -1] for key in keys if key.startswith((f"{prefix})", f"{prefix},"))]
    return Mixed(model, mixed.blocks, columns)


def require_mixed(model: Model) -> Mixed:
    if not isinstance(model, Mixed):
        raise ModelError(f"This fit of {model.name} has no random effects. Pass random= to fit.")
    return model
