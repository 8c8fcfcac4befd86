"""A linear system after its fit. Every law is normal. `analysis.systems.Kind` says what each function gives."""

from statistics import NormalDist

import numpy as np

from sam_jax._types import Host
from sam_jax.analysis.system_states import Fan, Horizon, Laws
from sam_jax.data.observations import Observations
from sam_jax.errors import ModelError
from sam_jax.filters.kalman import Role
from sam_jax.filters.systems.paths import NormalLaws, state_laws
from sam_jax.filters.systems.rows import Layout
from sam_jax.models.systems.linear import coefficients
from sam_jax.models.systems.system import System
from sam_jax.numerics.small import root
from sam_jax.simulation.systems import first_states, observations_of, run_states, steps_of_rows


def _scores(levels: Host) -> Host:
    return np.array([*map(NormalDist().inv_cdf, levels)])


def laws(system: System, theta: Host, seen: Observations, layout: Layout, smoothing: bool, levels: Host) -> Laws:
    found = state_laws(system._parts, theta, layout, smoothing)
    with np.errstate(invalid="ignore"):
        return Laws(*found, found.mean[..., None] + found.sd[..., None] * _scores(levels))


def _ahead(system: System, theta: Host, layout: Layout, rows: Host, observed: bool) -> Host:
    """At these rows, the means and the standard deviations of the states, or of the columns on their normal scales."""
    laws = NormalLaws(*(part[rows] for part in state_laws(system._parts, theta, layout, smoothing=False)))
    if not observed:
        return np.stack([laws.mean, laws.sd])
    H, level, sd = (
        part.T for part in coefficients(system._parts, theta[:, None], layout.rows.inputs[:, rows]).observed
    )
    variance = np.abs((laws.covariance @ H * H).sum(axis=1)) + sd**2
    return np.stack([(laws.mean[..., None] * H).sum(axis=1) + level, np.sqrt(variance)])


def fan(system: System, thetas: Host, seen: Observations, asked: Horizon, rng: np.random.Generator) -> Fan:
    """With several θ the law is a mixture, which is sampled."""
    layout, rows, observed, levels, paths = asked
    means, sds = np.stack([_ahead(system, theta, layout, rows, observed) for theta in thetas], axis=1)
    if not np.isfinite(means).all():
        raise ModelError("The states of this series are not determined, or not finite at some drawn parameters.")
    limits, mixed = means[0] + _scores(levels)[:, None, None] * sds[0], len(thetas) > 1
    if mixed:
        which = np.arange(paths) % len(thetas)
        limits = np.quantile(means[which] + sds[which] * rng.standard_normal((paths, *means.shape[1:])), levels, axis=0)
    if observed and (logged := system._parts.logged).any():
        limits[..., logged], means[..., logged] = np.exp(limits[..., logged]), np.exp((means + sds**2 / 2)[..., logged])
    return Fan(limits, means.mean(axis=0), paths * mixed, True)


def replicates(
    system: System, theta: Host, seen: Observations, layout: Layout, count: int, rng: np.random.Generator
) -> Host:
    parts = system._parts
    table, move = steps_of_rows(parts, theta, layout)
    first, start = 0, first_states(table, move, count, rng)
    if parts.diffuse.any():
        first = int(np.flatnonzero((layout.rows.role == Role.DETERMINES).any(axis=0))[-1])
        mean, covariance = (part[first] for part in state_laws(parts, theta, layout, smoothing=False))
        start = mean + rng.standard_normal(start.shape) @ root(covariance).T
    return observations_of(
        parts, theta, layout.rows.inputs[:, first:], run_states(table, move[first:], start, rng), rng
    )
