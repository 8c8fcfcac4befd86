"""Covering transitions with subdomains, and leaving out those that no mesh resolves.

A mesh must resolve its shortest step and hold the paths of its longest. Its cost grows with the cube of its size, so
transitions that differ much in step or in place get subdomains of their own.
"""

from typing import NamedTuple

import numpy as np

from sam_jax._types import Host
from sam_jax.data.observations import Transitions
from sam_jax.densities.spectral.domain import Unmeshable
from sam_jax.densities.spectral.subdomain import SIZES, Subdomain
from sam_jax.models.scalar import ScalarModel

_COMFORTABLE = 14  # Past so many elements, two meshes cost less than one.
_LARGEST = 32  # No mesh has more, which leaves a larger size to measure the error.

_SPARE = 0.9
"""The demand for elements is generous. This share of it nearly always meets the tolerance."""

_REFINEMENT = 1.3
"""Each level raises the demand by this factor, which cuts the error some twentyfold."""

_MOST_SUBDOMAINS = 24
"""Bounds the work for a series that trends across hundreds of √t. The rest is left out."""

_UNEVEN = 4.0  # A split by the step gains if the steps differ by this factor.
_SPREAD = 0.4  # A split by the place gains if the data's range causes this share of the demand for elements.

_GROWTHS = 2
"""A transition that this many larger sizes do not resolve lies in a tail, where the error is too large for any."""


class Request(NamedTuple):
    """Transitions that share their parameters, and so can share a mesh."""

    theta: Host  # With any inputs.
    rows: Host
    tolerance: float  # The error that is accepted of all their log densities together.
    level: int  # Of refinement.


class Limits(NamedTuple):
    """The errors that are accepted in each log density of a batch."""

    truncation: Host
    rounding: Host


class Cover(NamedTuple):
    subdomains: tuple[Subdomain, ...]
    obstacle: Unmeshable | None = None  # Why some transitions have no mesh, if the model is the cause.

    def served(self, flags: Host) -> int:
        """How many of the flagged transitions are in a subdomain."""
        return sum(int(flags[subdomain.rows].sum()) for subdomain in self.subdomains)


def cover(model: ScalarModel, data: Transitions, request: Request, limits: Limits, split: bool = True) -> Cover:
    """Subdomains for the request's rows of `data`. Without `split`, there is one of a comfortable size, or none."""
    subdomains: list[Subdomain] = []
    obstacle, waiting, too_large = None, [request.rows] if request.rows.size else [], 0
    while waiting and len(subdomains) + too_large < _MOST_SUBDOMAINS:
        rows = waiting.pop()
        try:
            subdomain = Subdomain.of(model, request.theta, rows, data.take(rows), request.level, SIZES[0])
        except Unmeshable as error:
            obstacle = error
            continue
        demand = _SPARE * _REFINEMENT**request.level * subdomain.cells.domain.demand[-1]
        if not demand <= _COMFORTABLE and not split:
            break
        if not demand <= _COMFORTABLE and (halves := halves_of(subdomain)):
            waiting += halves
        elif demand <= _LARGEST:
            draft = subdomain.sized(next(size for size in SIZES if size >= demand))
            subdomains.append(_resolved(draft, request.tolerance * len(rows) / len(request.rows), limits))
        else:
            too_large += 1
    return Cover(tuple(one for one in subdomains if one.rows.size), obstacle)


def halves_of(subdomain: Subdomain) -> list[Host]:
    """The rows in two parts that need smaller meshes, if there are such."""
    (v, w, dt), domain = subdomain.data, subdomain.cells.domain
    if dt.max() > _UNEVEN * dt.min():
        first = dt < np.sqrt(dt.max() * dt.min())
    else:
        places = np.interp(domain.coordinate.z(np.stack([v, w])), domain.z, domain.demand).mean(axis=0)
        if not np.ptp(places) > _SPREAD * domain.demand[-1]:
            return []
        first = places < (places.min() + places.max()) / 2
    return [subdomain.rows[first], subdomain.rows[~first]]


def _resolved(draft: Subdomain, tolerance: float, limits: Limits) -> Subdomain:
    """The smallest size that meets the limits, without the transitions that no size does."""
    tried = []
    for size in [size for size in SIZES if draft.cells.elements <= size <= _LARGEST][: 1 + _GROWTHS]:
        larger = draft.sized(size)
        truncation, rounding = larger.estimate
        tried.append((larger, truncation))
        precise = rounding < limits.rounding[draft.rows]
        if met := truncation[precise].sum() < tolerance:
            break
    kept = precise & (met | (truncation < limits.truncation[draft.rows]))
    enough = max(tolerance, truncation[kept].sum())
    return next(larger for larger, error in tried if error[kept].sum() <= enough).only(kept)
