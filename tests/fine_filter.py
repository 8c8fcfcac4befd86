"""The likelihood of a hidden diffusion by brute force. It takes b and σ from the model, and nothing else.

Fokker and Planck's equation is solved on thousands of cells with the fluxes of Scharfetter and Gummel, and is
extrapolated from two grids. With σ = 0, SciPy integrates the path from each of those cells.
"""

import jax
import numpy as np
from scipy import integrate, linalg, special, stats

from sam_jax.runtime.precision import in_float64

STEPS = 48  # Between two rows, on the coarser grid.


def _states(z, space):
    """The state and its slope in z."""
    if space == (0, 1):
        return special.expit(z), special.expit(z) * special.expit(-z)
    return (np.exp(z), np.exp(z)) if space[0] == 0 else (z, np.ones_like(z))


def _edges(model, values, inputs, cells):
    """In z: close across the data, and ever wider outside."""
    seen, space = values[~np.isnan(values)], model.dynamics.state_space
    if model.noise.name == "Binomial":
        z = special.logit((seen + 0.5) / (inputs["n"] + 1))
    else:
        z = (
            np.log(
                np.maximum(seen, 0.5 if model.noise.counts else np.abs(seen).mean() / 30) if seen.min() <= 0 else seen
            )
            if space[0] == 0
            else seen
        )
    half = np.ptp(z) / 2 + (0.2 if model.noise.counts else 0)
    low, high = (-25 - z.mean(), 25 - z.mean()) if space == (0, 1) else (-5 * half, 5 * half)
    low = -30 - half if space[0] == 0 and model.noise.name != "LogNormal" and space[1] > 1 else low
    return z.mean() + half / 2 * np.sinh(np.linspace(*np.arcsinh(np.array([low, high]) * 2 / half), cells + 1))


def _noise(model, p, y, flag, v, edges):
    """The likelihood of one value in each cell. Normal noise may be narrower than a cell, so it is widened by one."""
    name = model.noise.name
    if name in ("Normal", "LogNormal"):
        scale, tau = (np.log if name == "LogNormal" else np.asarray), max(p["tau"], 1e-300)
        if flag:
            return special.ndtr(flag * (scale(v) - scale(y)) / tau)
        if edges is None:
            return stats.norm.pdf(scale(y), scale(v), tau) / (y if name == "LogNormal" else 1)
        width = np.interp(y, v, np.diff(scale(edges)))
        return stats.norm.pdf(scale(y), scale(v), np.hypot(tau, width)) / (y if name == "LogNormal" else 1)
    if name == "Binomial":
        return stats.binom.pmf(y, p["n"], v)
    law = stats.nbinom(p["k"], p["k"] / (p["k"] + v)) if p.get("k", np.inf) < np.inf else stats.poisson(v)
    return law.cdf(y) if flag < 0 else law.sf(y - 1) if flag else law.pmf(y)


def _jeffreys(model, p, v):
    variance = {"Normal": 1 + 0 * v, "LogNormal": v * v, "Binomial": v * (1 - v)}
    return variance.get(model.noise.name, v + v * v / p.get("k", np.inf)) ** -0.5


def _laws(model, p, times, values, flags, cells):
    """The log-likelihood, the states of the cells, and the filtered law at the last time."""
    dynamics, edges = model.dynamics, _edges(model, values, p, cells)
    middles = (edges[1:] + edges[:-1]) / 2
    (v, slope), (walls, wall_slope) = _states(middles, dynamics.state_space), _states(edges, dynamics.state_space)
    drift, sigma = (jax.jit(lambda v, t, f=f: f(v, p | {"t": t}) + 0 * v) for f in (dynamics.drift, dynamics.diffusion))
    widths, absorbs = slope * np.diff(edges), dynamics.name == "WrightFisher"

    def rates(t):
        inner = walls[1:-1]
        rise = np.asarray(2 * drift(inner, t) / sigma(inner, t) ** 2) * wall_slope[1:-1] * np.diff(middles)
        spread, gaps = np.asarray(sigma(v, t)) ** 2 / 2 / widths, wall_slope[1:-1] * np.diff(middles)
        up, down = spread[:-1] / gaps / special.exprel(-rise), spread[1:] / gaps / special.exprel(rise)
        up[0], down[-1] = up[0] * (not absorbs), down[-1] * (not absorbs)
        return up, down

    def implicit(law, h, up, down):
        return linalg.lapack.dgtsv(-h * up, 1 + h * (np.append(up, 0) + np.append(0, down)), -h * down, law)[3]

    law, total, still = _jeffreys(model, p, v) * widths, 0.0, not np.asarray(sigma(v, times[0])).any()
    held = None if still else rates(times[0])
    if model.initial == "stationary":
        law = special.softmax(np.append(0, np.cumsum(np.log(held[0] / held[1]))))
    if still:  # Cells that the first value rules out would only make the equation stiff.
        kept = _noise(model, p, values[0], 0, v, None) > 1e-30
        law, middles, v = law[kept], middles[kept], v[kept]
    for k, (y, flag) in enumerate(zip(values, flags, strict=True)):
        if k and still:

            def speed(t, z):
                state, slope = _states(z, dynamics.state_space)
                return np.asarray(drift(state, t)) / slope

            span = times[k - 1 : k + 1]
            middles = integrate.solve_ivp(speed, span, middles, "LSODA", rtol=1e-8, atol=1e-10, lband=0, uband=0).y[
                :, -1
            ]
            v = _states(middles, dynamics.state_space)[0]
        elif k:
            count = STEPS * cells // 1000
            h, before = (times[k] - times[k - 1]) / count, None
            for j in range(1, count + 1):  # Gear's formula of order 2, after a first step of order 1.
                now = rates(times[k - 1] + j * h) if model.reads_time else held
                after = implicit(law, h, *now) if before is None else implicit((4 * law - before) / 3, 2 * h / 3, *now)
                before, law = law, after
        if not np.isnan(y):
            law = law * _noise(model, p, y, flag, v, None if still else walls)
        total += np.log(law.sum()) * (k > 0 or model.initial != "diffuse")
        law = law / law.sum()
    return total, v, law


@in_float64
def fine_llf(model, params, times, values, inputs=None, flags=None):
    """Of one series, whose first row has a value. `inputs` are constants."""
    p, flags = params | (inputs or {}), np.zeros(len(values)) if flags is None else flags
    fine = np.inf
    for cells in (1000, 2000, 4000, 8000):
        coarse, fine = fine, _laws(model, p, np.asarray(times), np.asarray(values), flags, cells)[0]
        if abs(fine - coarse) < 0.05:
            break
    return (4 * fine - coarse) / 3
