"""A linear system after its fit. Every law is normal. `analysis.systems` says what each function gives."""

import numpy as np

from sam_jax._types import Array, Host
from sam_jax.analysis.laws import Fan, Horizon, Laws
from sam_jax.data.observations import Observations
from sam_jax.errors import ModelError
from sam_jax.filters.kalman import Role
from sam_jax.filters.systems.paths import NormalLaws, laws_and_gains, state_laws
from sam_jax.filters.systems.plan import normal_scores as scores  # noqa: F401
from sam_jax.filters.systems.rows import Layout
from sam_jax.models.systems.linear import coefficients
from sam_jax.models.systems.parts import Parts
from sam_jax.models.systems.system import System
from sam_jax.numerics.indexing import take
from sam_jax.numerics.linear_flow import Step
from sam_jax.numerics.quadrature import normal_quantile
from sam_jax.numerics.small import root
from sam_jax.simulation.columns import drawn_columns, normal_columns, unlogged
from sam_jax.simulation.systems import first_states, run_states, steps_of_rows


def laws(system: System, theta: Host, seen: Observations, layout: Layout, smoothing: bool, levels: Host) -> Laws:
    found = state_laws(system._parts, theta, layout, smoothing)
    return Laws.unabsorbed(*found, found.mean[..., None] + found.sd[..., None] * normal_quantile(levels))


def fan(system: System, thetas: Host, seen: Observations, layout: Layout, rows: Host, asked: Horizon) -> Fan:
    """The law is normal at one θ. A mixture is sampled, and so is a column that reads another."""
    *_, observed, levels, paths, key = asked
    rng = np.random.default_rng(key)
    parts = system._parts
    ahead = [take(state_laws(parts, theta, layout, False), rows) for theta in thetas]
    if not all(np.isfinite(law.mean).all() for law in ahead):
        raise ModelError("The states of this series are not determined, or not finite at some drawn parameters.")
    inputs = layout.rows.inputs[:, rows]
    if len(thetas) == 1 and not (observed and parts.read_columns):
        return _normal_fan(parts, thetas[0], inputs, ahead[0], observed, levels)
    which = np.arange(paths) % len(thetas)
    values = rng.standard_normal((len(rows), paths, len(parts.states)))
    for k, law in enumerate(ahead):
        values[:, which == k] = law.mean[:, None] + values[:, which == k] @ root(law.covariance).mT
    if observed:
        values = unlogged(parts, drawn_columns(parts, thetas, inputs, values, rng))
    return Fan.of(values, levels, True)


def _normal_fan(parts: Parts, theta: Host, inputs: Array, law: NormalLaws, observed: bool, levels: Host) -> Fan:
    if not observed:
        return Fan(law.mean + normal_quantile(levels)[:, None, None] * law.sd, law.mean, 0, True)
    H, level, sd = (part.T for part in coefficients(parts, theta[:, None], inputs).observed)
    mean = (law.mean[..., None] * H).sum(axis=1) + level
    variance = np.abs((law.covariance @ H * H).sum(axis=1)) + sd**2
    limits = mean + normal_quantile(levels)[:, None, None] * np.sqrt(variance)
    return Fan(unlogged(parts, limits), unlogged(parts, mean + parts.logged * variance / 2), 0, True)


def replicates(
    system: System, theta: Host, seen: Observations, layout: Layout, count: int, rng: np.random.Generator
) -> Host:
    """At each cell that determines a diffuse direction, the paths move along it until they meet the real value."""
    parts = system._parts
    rows = layout.rows
    table, move = steps_of_rows(parts, theta, layout)
    states = run_states(table, move, first_states(table, move, count, rng), rng)
    normals = rng.standard_normal((len(move), count, system.dim))
    gains = laws_and_gains(parts, theta, layout, smoothing=False)[1]
    undriven = Step(table.gain, 0 * table.shift, 0 * table.covariance)
    for k, j in np.argwhere(rows.role.T == Role.DETERMINES):
        drawn = normal_columns(parts, theta, rows.inputs[:, [k]], states[[k]], normals[[k]])[0, :, j]
        states[k:] += run_states(undriven, move[k:], np.outer(rows.y[j, k] - drawn, gains[k, j]), rng)
    return unlogged(parts, normal_columns(parts, theta, rows.inputs, states, normals))
