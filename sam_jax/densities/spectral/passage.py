"""The law of the first passage time T to an absorbing end, from its Laplace transform on the same elements.

    u(v) = E exp(−sT)      solves      (K + sM) u = 0,      u = 1 at that end

Eliminating one element after another gives u(v₀) as a product of ratios, which stays accurate under a strong drift,
where a sum over eigenfunctions cancels. The transform is inverted by the Euler algorithm of Abate and Whitt (1995).
"""

import math

import numpy as np

from sam_jax._types import Host
from sam_jax.densities.spectral.coefficients import MeshCoefficients, on_host
from sam_jax.densities.spectral.domain import Scan, scan
from sam_jax.densities.spectral.mesh import PANELS, Cells
from sam_jax.densities.spectral.modes import element_matrices, weights
from sam_jax.densities.spectral.subdomain import depth
from sam_jax.models.boundaries import ends
from sam_jax.models.scalar import ScalarModel
from sam_jax.numerics.elements import SLOPES, VALUES
from sam_jax.numerics.indexing import halfway, sums_outwards
from sam_jax.numerics.tolerances import ROUNDING

_DAMPING = 22.0
"""The inversion has an error of e⁻²² from aliasing, and multiplies rounding by e¹¹."""

_TERMS = 16  # The terms of the first try. Sharper laws double them.
_AVERAGED = 12  # So many further partial sums are averaged.

_TRIES = 7  # The most tries, which bounds the work.

_MOST_WORK = 400_000
"""Elements times terms in one try: a few seconds."""

_OUT_OF_REACH = 9.0
"""A level this many √t past all that the drift can do is reached with a chance under 10⁻¹⁸."""


def passage_probability(model: ScalarModel, theta: Host, v0: float, side: int, t: float) -> tuple[float, float]:
    """P(T ≤ t) for the absorbing end on this side, and its measured error."""
    scanned = scan(model, theta, np.array([v0, model.state_space[side > 0]]), t)
    is_too_far, is_sure = _foregone(scanned, v0, side, t)
    if is_too_far or is_sure:
        return float(is_sure), 0.0
    value = np.nan
    error = np.inf
    for attempt in range(_TRIES):
        terms = _TERMS * 2**attempt
        # The fastest of the Laplace variables needs the mesh of a step this much shorter.
        domain = scanned.domain(t / terms, t, depth(min(attempt + 1, 2)))
        elements = math.ceil(domain.demand[-1] * 1.3 ** (attempt + 1))
        if not elements * terms < _MOST_WORK:
            break
        k = np.arange(terms + _AVERAGED + 1)
        s = (_DAMPING + 2j * np.pi * k) / (2 * t)
        series = (_transform(model, theta, Cells.of(domain, elements, [v0]), v0, side, s) / s).real * (-1.0) ** k
        sums = np.exp(_DAMPING / 2) / t * (np.cumsum(series) - series[0] / 2)
        better = sum(math.comb(_AVERAGED, j) * sums[terms + j] for j in range(_AVERAGED + 1)) / 2**_AVERAGED
        error = abs(better - value)
        value = better
        if error < ROUNDING:
            break
    return value, error


def _foregone(scanned: Scan, v0: float, side: int, t: float) -> tuple[bool, bool]:
    """Whether the end is out of reach, and whether it is sure to be reached.

    The path is compared with a Brownian motion that has the strongest drift on the way, and with one that has the
    weakest, there and as far behind v₀ as paths go.
    """
    steps = np.diff(scanned.z) * halfway(scanned.rate)
    k = min(int(np.searchsorted(scanned.z, scanned.coordinate.z(np.array(v0)))), len(steps))
    x = side * sums_outwards(steps, k)
    reach = _OUT_OF_REACH * math.sqrt(t) + steps[k - 1]
    moves = side * scanned.alpha * t
    is_too_far = x.max() - moves[x >= 0].max(initial=0.0) > reach
    return is_too_far, x.min() < -reach and moves[x > -reach].min() - x.max() > reach


def _transform(model: ScalarModel, theta: Host, cells: Cells, v0: float, side: int, s: Host) -> Host:
    """u(v₀) at each s."""
    states, slope = cells.nodes()
    far = int(side < 0)
    near = int(side > 0)
    reflecting = np.array([end.reflects for end in ends(model, theta)], float)
    logs = weights(
        MeshCoefficients(*on_host(model, theta, states.ravel()), reflecting), slope, *cells.end_conditions(), np
    )
    # From the far side towards the end, with each element's ξ rising away from the end and its own scale.
    speed, stiffness = (np.asarray(part)[PANELS:-PANELS][::side, ::-side] for part in logs[:2])
    scale = stiffness.mean(axis=1)
    K, M = (element_matrices(part - scale[:, None], f, np) for part, f in ((stiffness, SLOPES), (speed, VALUES)))
    passed = (side * (cells.edges[PANELS:-PANELS] - cells.domain.coordinate.z(np.array(v0))) > 0)[::side][1:]

    impedance = np.exp(logs.conductance[far] - scale[0]) + s * np.exp(logs.mass[far] - scale[0])
    u = np.ones_like(s)
    for e, rescale in enumerate(np.exp(-np.diff(scale, append=scale[-1]))):
        A = K[e] + s[:, None, None] * M[e]
        (a, b), (_, d) = (A[:, :2, :2] - A[:, :2, 2:] @ np.linalg.solve(A[:, 2:, 2:], A[:, 2:, :2])).transpose(1, 2, 0)
        u = u * (d - b) / (d + impedance) if passed[e] else u
        impedance = rescale * (a * d - b * b + impedance * (a + d - 2 * b)) / (d + impedance)
    conductance = np.exp(logs.conductance[near] - scale[-1])
    return u * conductance / (conductance + impedance)
