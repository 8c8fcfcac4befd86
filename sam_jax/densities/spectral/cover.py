"""Covering transitions with subdomains, and leaving out those that no mesh resolves.

A mesh must resolve its shortest step and hold the paths of its longest. Its cost grows with the cube of its size, so
transitions that differ much in step or in place get subdomains of their own.
"""

from collections.abc import Callable, Iterator

import numpy as np

from sam_jax._types import Host
from sam_jax.densities.spectral.subdomain import LARGEST, SIZES, Subdomain

_SPARE = 0.9
"""The demand for elements is generous. This share of it nearly always meets the tolerance."""

_MOST_SUBDOMAINS = 24
"""Bounds the work for a series that trends across hundreds of √t. The rest is left out."""

_UNEVEN = 4.0  # A split by the step gains if the steps differ by this factor.
_SPREAD = 0.4  # A split by the place gains if the data's range causes this share of the demand for elements.
_OVERSTATEMENT = 10
"""A mesh's own estimate is 17 to 1000 times its true error, on the series in tests/reference."""


def cover(make: Callable[[Host], Subdomain], rows: Host, comfortable: int, split: bool = True) -> Iterator[Subdomain]:
    """Subdomains for these rows. Past a `comfortable` number of elements two meshes cost less than one."""
    waiting = [rows]
    for _ in range(2 * _MOST_SUBDOMAINS):
        if not waiting:
            break
        subdomain = make(waiting.pop())
        demand = _SPARE * subdomain.demand
        if not demand <= comfortable and split and (halves := _halves_of(subdomain)):
            waiting += halves
        elif demand <= (LARGEST if split else comfortable):
            yield subdomain.sized(demand)


def _halves_of(subdomain: Subdomain) -> list[Host]:
    """The rows in two parts that need smaller meshes, if there are such."""
    v, w, dt = subdomain.data
    domain = subdomain.cells.domain
    if dt.max() > _UNEVEN * dt.min():
        first = dt < np.sqrt(dt.max() * dt.min())
    else:
        places = np.interp(domain.coordinate.z(np.stack([v, w])), domain.z, domain.demand).mean(axis=0)
        if not np.ptp(places) > _SPREAD * domain.demand[-1]:
            return []
        first = places < (places.min() + places.max()) / 2
    return [subdomain.rows[first], subdomain.rows[~first]]


def resolved(draft: Subdomain, tolerance: float, truncation_limit: float, rounding_limit: float) -> Subdomain:
    """The smallest size that meets the tolerance. If none does, it leaves out the transitions past the limits.

    One that two larger sizes do not resolve lies in a tail, where the error is too large for any.
    """
    tried = []
    for size in [size for size in SIZES if draft.cells.elements <= size <= LARGEST][:3]:
        larger = draft.sized(size)
        rounding = larger.at_pilot.touch
        truncation = (larger.at_pilot.error - rounding) / _OVERSTATEMENT
        tried.append((larger, truncation))
        precise = rounding < rounding_limit
        if met := truncation[precise].sum() < tolerance:
            break
    kept = precise & (met | (truncation < truncation_limit))
    enough = max(tolerance, truncation[kept].sum())
    return next(larger for larger, error in tried if error[kept].sum() <= enough).only(kept)
