"""The filter on a mesh of the spectral engine. It follows several wells, wide noise and any boundary.

It carries the moments ∫ fᵢ of the filter's law, and the chance to have been absorbed. A step multiplies each mode by
exp(−λt), or is stepped in time if the coefficients vary. The noise is applied at Gauss-Legendre nodes on the part of
each element that lies in its window, so the mesh need not resolve it. The error is absolute, so far tails are lost.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Carry, Host, Params
from sam_jax.densities.spectral.coefficients import coefficients
from sam_jax.densities.spectral.domain import Coordinate
from sam_jax.densities.spectral.expansion import decay
from sam_jax.densities.spectral.mesh import PANELS, Mesh
from sam_jax.densities.spectral.modes import Weights, modes, weights
from sam_jax.densities.stepping import end_values, propagate
from sam_jax.filters.initial import log_normaliser, log_prior
from sam_jax.filters.laws import SCORES, Path, StateLaws, from_nodes
from sam_jax.filters.timeline import Timeline, Window
from sam_jax.filters.windows import DROP, FINER_DROP, clustered, window_of
from sam_jax.models.base import named_params
from sam_jax.models.latent import V0, Latent
from sam_jax.numerics.elements import PROJECTION, polynomials
from sam_jax.numerics.quadrature import Interval, gauss_legendre, running_integral
from sam_jax.runtime.compile import SMALL_MATRICES, kernel

_NODES = 32  # In each cell: enough to integrate a whole window of the noise to 10⁻⁹.
_FINER_NODES = 44  # The same in the filter that measures the error.
_PANELS = 12  # Of the rule that integrates the first state's law.
_FINER_PANELS = 18  # The same in the filter that measures the error.

_CLUSTER = 4.0
"""Nodes are even within this many widths of the noise's centre."""

_NEAREST = 1e-150
"""The noise of an absorbed state is read this far inside the end, where its logarithm is finite."""


class Grid(NamedTuple):
    """What all times share. A pytree."""

    mesh: Mesh
    edges: Float[Array, " cells+1"]
    origin: Float[Array, " 2"]  # The centre and the scale of the mesh's coordinate.
    inputs: Float[Array, " inputs"]  # If they never change.
    count: Any  # The steps in time within each step, if they do.


class Projection(NamedTuple):
    """Of the filter's law."""

    local: Float[Array, "elements polynomials"]
    ends: Float[Array, " 2"]  # The mass in each layer, where all functions are constant.
    absorbed: Float[Array, " 2"]


class Prediction(NamedTuple):
    """The density in ξ is exp(log_speed) times a function."""

    local: Float[Array, "elements polynomials"]
    ends: Float[Array, " 2"]  # The function in each layer, or 0 where that holds no mass.
    log_speed: Float[Array, "cells polynomials"]
    beyond: Float[Array, " 2"]  # The mass past the last panels.
    absorbed: Float[Array, " 2"]


def _prediction(local: Array, ends: Array, logs: Weights, absorbed: Array) -> Prediction:
    holds = jnp.isfinite(logs.mass)
    counted = jnp.concatenate([jnp.full(PANELS, holds[0]), jnp.ones(len(local), bool), jnp.full(PANELS, holds[1])])
    ends, log_speed = jnp.where(holds, ends, 0.0), jnp.where(counted[:, None], logs.speed, 0.0) @ PROJECTION.T
    return Prediction(local, ends, log_speed, ends * jnp.exp(jnp.where(holds, logs.remainder, 0.0)), absorbed)


Predictor = Callable[[Projection, Timeline], Prediction]


@dataclasses.dataclass(frozen=True)
class MeshFilter:
    """`space` is that of the mesh's coordinate. `layers` says which sides end in one."""

    space: Interval
    layers: tuple[bool, bool]
    absorbing: bool
    stepped: bool
    checking: bool = False
    name = "spectral"

    @property
    def _drop(self) -> float:
        return FINER_DROP if self.checking else DROP

    @property
    def _nodes(self) -> int:
        return _FINER_NODES if self.checking else _NODES

    def _by_modes(self, model: Latent, p: Params, grid: Grid) -> Predictor:
        mesh, own = grid.mesh, jnp.stack([p[name] for name in model.dynamics.param_names])
        found = coefficients(model.dynamics, jnp.concatenate([own, grid.inputs]), mesh.states)
        eigen, logs = modes(found, mesh), weights(found, mesh.slope, mesh.layer, mesh.penalty)
        logs = Weights(*(part - eigen.level for part in logs))
        # The faster half of the modes is not resolved, and so must have died out. Only the flux needs their sum.
        kept = len(eigen.mu) // (1 if self.absorbing else 2)
        mu = eigen.mu[:kept] + jax.lax.stop_gradient(eigen.exact_mu - eigen.mu)[:kept]
        functions = jnp.concatenate([eigen.functions.reshape(-1, len(eigen.mu)), eigen.ends])[:, :kept]
        transposed = functions.T  # Once, or XLA turns its derivatives round at every time.
        blank = _prediction(0 * eigen.functions[..., 0], jnp.ones(2), logs, jnp.zeros(2))

        def predict(law: Projection, now: Timeline) -> Prediction:
            amounts, absorbed = transposed @ jnp.concatenate([law.local.ravel(), law.ends]), law.absorbed
            values = functions @ (amounts * decay(mu, mesh.shift, now.steps.length, None, jnp)[0])
            if self.absorbing:
                flux = amounts * decay(mu, mesh.shift, now.steps.length, jnp.ones(1), jnp)[0]
                absorbed += jnp.exp(logs.conductance) * (functions[-2:] @ flux)
            ends = values[-2:]
            return Prediction(
                values[:-2].reshape(law.local.shape), blank.ends * ends, blank.log_speed, blank.beyond * ends, absorbed
            )

        return predict

    def _by_steps(self, model: Latent, p: Params, grid: Grid) -> Predictor:
        def predict(law: Projection, now: Timeline) -> Prediction:
            q = jnp.tensordot(law.local, grid.mesh.basis, 2) + law.ends @ end_values(grid.mesh)
            found = propagate(model.dynamics, p, grid.mesh, q, now.steps, grid.count)
            return _prediction(found.local, found.ends, found.logs, law.absorbed + found.lost)

        return predict

    def _cells(self, grid: Grid) -> Host:
        count = len(grid.edges) - 1
        return np.arange(PANELS * (not self.layers[0]), count - PANELS * (not self.layers[1]))

    def _place(self, grid: Grid, window: Window | None) -> tuple[Array, Array, Array, Array]:
        """The states at the nodes in a window, their polynomials, and their weights in ξ and in v."""
        coordinate, cells, rule = Coordinate(self.space, *grid.origin), self._cells(grid), gauss_legendre(self._nodes)
        first, last = grid.edges[cells], grid.edges[cells + 1]
        half = (last - first)[:, None] / 2
        z, dz = first[:, None] + 2 * half * rule[0], 2 * half * rule[1]
        if window is not None:
            low, high = (jnp.clip(coordinate.z(end, jnp), first, last) for end in (window.low, window.high))
            width = jnp.minimum(_CLUSTER * window.width / coordinate.slope(window.centre, jnp), last[-1] - first[0])
            z, dz = clustered(coordinate.z(window.centre, jnp), width, low, high, *rule)
        v = coordinate.state(z, jnp)
        return (
            v,
            polynomials(jnp.clip((z - first[:, None]) / half - 1, -1, 1), jnp),
            dz / half,
            dz * coordinate.slope(v, jnp),
        )

    def _masses(self, grid: Grid, ahead: Prediction, basis: Array, dxi: Array) -> Array:
        layers = jnp.zeros((2, PANELS, basis.shape[-1])).at[..., 0].set(ahead.ends[:, None])
        both = jnp.stack([jnp.concatenate([layers[0], ahead.local, layers[1]]), ahead.log_speed], axis=-1)
        values = basis @ both[self._cells(grid)]
        return values[..., 0] * jnp.exp(values[..., 1]) * dxi

    def _ends(self, model: Latent, v: Array) -> Array:
        """The states of what is absorbed, or lies past the panels."""
        inside = (
            own if math.isinf(end) else end - side * max(_NEAREST, abs(end) * 2e-16)
            for side, end, own in zip((-1, 1), model.dynamics.state_space, (v[0, 0], v[-1, -1]), strict=True)
        )
        return jnp.stack([jnp.asarray(end) for end in inside])

    def _at_a_point(self, grid: Grid, v0: Array) -> Projection:
        z, edges = Coordinate(self.space, *grid.origin).z(v0, jnp), grid.edges[PANELS:-PANELS]
        element = jnp.clip(jnp.searchsorted(edges, z) - 1, 0, len(edges) - 2)
        xi = 2 * (z - edges[element]) / (edges[element + 1] - edges[element]) - 1
        values = jnp.where((z < grid.edges[0]) | (z > grid.edges[-1]), np.nan, polynomials(jnp.clip(xi, -1, 1), jnp))
        return Projection((np.arange(len(edges) - 1) == element)[:, None] * values, jnp.zeros(2), jnp.zeros(2))

    def _stepper(self, model: Latent, p: Params, grid: Grid) -> Callable[..., Any]:
        """From the law at one time and the next one's data, to the law there, its term, and the parts of both."""
        grid = jax.tree.map(lambda part: part if isinstance(part, int) else jnp.asarray(part), grid)
        predict, cells = (self._by_steps if self.stepped else self._by_modes)(model, p, grid), self._cells(grid)
        inner = slice(PANELS - cells[0], len(cells) - PANELS * self.layers[1])

        def step(law: Projection, now: Timeline, nudge: Array | float = 0.0, describe: bool = False) -> Any:
            window, (least, most) = window_of(model, p, now, self._drop), model.dynamics.state_space
            observed = now.seen.any()
            window = Window(
                window.centre,
                *(
                    jnp.where(observed, own, whole)
                    for own, whole in zip(window[1:], (np.inf, least, most), strict=True)
                ),
            )
            v, basis, dxi, dv = self._place(grid, window)
            ends = self._ends(model, v)

            def initial() -> tuple[Any, ...]:
                log_mass, offset = jnp.zeros_like(v), jnp.zeros(())
                if model.initial != "estimate":
                    log_mass = jnp.where(dv > 0, log_prior(model, p, now, v), -np.inf)
                    offset += log_normaliser(model, p, now, self._drop, _FINER_PANELS if self.checking else _PANELS)
                top = jax.lax.stop_gradient(log_mass.max())
                blank = [StateLaws(jnp.zeros(()), jnp.zeros(()), jnp.zeros(len(SCORES)), jnp.zeros(2))] * describe
                return jnp.exp(log_mass - top) * dv, jnp.zeros(2), jnp.zeros(2), top - offset, *blank

            def onward() -> tuple[Any, ...]:
                ahead = predict(law, now)
                shown = [self._described(model, grid, ahead)] if describe else []
                return self._masses(grid, ahead, basis, dxi), ahead.beyond, ahead.absorbed, jnp.zeros(()), *shown

            mass, beyond, absorbed, offset, *predicted = jax.lax.cond(now.fresh, initial, onward)
            log_noise = now.log_likelihood(model, p, jnp.concatenate([v.ravel(), ends])) + nudge
            counted = jnp.concatenate([mass.ravel(), beyond + absorbed]) != 0
            top = jax.lax.stop_gradient(jnp.where(counted, log_noise, -np.inf).max())
            noise = jnp.exp(jnp.where(counted, log_noise - top, -np.inf))
            mass, beyond, absorbed = mass * noise[:-2].reshape(v.shape), beyond * noise[-2:], absorbed * noise[-2:]
            total = mass.sum() + beyond.sum() + absorbed.sum()
            layers = jnp.stack([mass[: inner.start].sum(), mass[inner.stop :].sum()])
            local = (mass[inner, None] @ basis[inner])[:, 0]
            new, term = (
                Projection(local / total, (layers + beyond) / total, absorbed / total),
                jnp.log(total) + top + offset,
            )
            if model.initial == "estimate":
                start = (self._at_a_point(grid, p[V0]), now.log_likelihood(model, p, p[V0]))
                new, term = jax.tree.map(lambda first, later: jnp.where(now.fresh, first, later), start, (new, term))
            return new, term, (v, ends, mass, beyond + absorbed, *predicted)

        return step

    def _law(self, model: Latent, v: Array, mass: Array, at_ends: Array) -> StateLaws:
        within = running_integral(self._nodes) / gauss_legendre(self._nodes)[1]
        return from_nodes(v, mass, within, self._ends(model, v), at_ends * np.isfinite(model.dynamics.state_space))

    def _described(self, model: Latent, grid: Grid, ahead: Prediction) -> StateLaws:
        v, basis, dxi, _ = self._place(grid, None)
        return self._law(model, v, self._masses(grid, ahead, basis, dxi), ahead.beyond + ahead.absorbed)

    def terms(self, model: Latent, p: Params, grid: Grid, line: Timeline, count: Array | int) -> tuple[Array, Array]:
        stepper = self._stepper(model, p, grid)
        step = jax.checkpoint(lambda law, now: stepper(law, now)[:2])

        def advance(k: Array, carry: Carry) -> Carry:
            law, term = step(carry[0], line.at(k))
            return law, carry[1].at[k].set(term)

        terms = jax.lax.fori_loop(0, count, advance, (_nothing(grid), jnp.zeros(len(line.fresh))))[1]
        return terms, jnp.zeros_like(terms)

    def path(self, model: Latent, theta: Host, grid: Grid, line: Timeline) -> Path:
        return jax.device_get(_path(self, model, grid.count, theta, grid._replace(count=None), line))


def _nothing(grid: Grid) -> Projection:
    return Projection(jnp.zeros(grid.mesh.basis.shape[:2]), jnp.zeros(2), jnp.zeros(2))


@kernel(static=3, options=SMALL_MATRICES)
def _path(modal: MeshFilter, model: Latent, count: int, theta: Array, grid: Grid, line: Timeline) -> Path:
    """The smoothing law of a time is the derivative of ℓ in the log-likelihood at each of its nodes."""
    grid = grid._replace(count=count)
    step, times = (
        modal._stepper(model, named_params(model, theta), grid),
        jax.tree.map(lambda part: jnp.moveaxis(part, -1, 0), line),
    )
    nudge = jnp.zeros(len(modal._cells(grid)) * modal._nodes + 2)

    def forwards(law: Projection, now: Timeline) -> tuple[Projection, Any]:
        new, _, (v, _, mass, at_ends, predicted) = step(law, now, describe=True)
        return new, (law, predicted, modal._law(model, v, mass, at_ends))

    def backwards(later: Projection, given: tuple[Projection, Timeline]) -> tuple[Projection, StateLaws]:
        def outcome(law: Projection, nudge: Array) -> Any:
            new, term, (v, *_) = step(law, given[1], nudge)
            return (new, term), v

        _, pull, v = jax.vjp(outcome, given[0], nudge, has_aux=True)
        earlier, mass = pull((later, jnp.ones(())))
        return earlier, modal._law(model, v, mass[:-2].reshape(v.shape), mass[-2:])

    before, predicted, filtered = jax.lax.scan(forwards, _nothing(grid), times)[1]
    return Path(predicted, filtered, jax.lax.scan(backwards, _nothing(grid), (before, times), reverse=True)[1])
