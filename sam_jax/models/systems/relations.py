"""What the equations of a nonlinear system say of the sizes of its variables.

Each term of a drift, each noise and each argument of a law is nearly a product of powers of the variables, and
quantities that are added to each other have one size. So these are linear relations between logarithms.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from sam_jax._types import Host, Mask
from sam_jax.models.systems.linear import from_sizes
from sam_jax.models.systems.parts import Parts
from sam_jax.models.systems.variables import About, Values, exponents, generic_points, intervals_of, outputs, shifts
from sam_jax.numerics.indexing import flagged
from sam_jax.runtime.compile import remembered

_POINTS = 6  # So many sets of generic sizes are tried.
_NUDGE = 1e-2  # Of a logarithm, for two derivatives in it. They are exact for a product of powers.
_ROUNDING = 1e-12  # A smaller share of a drift is no term.
_PRESENT = 1e-2  # A smaller power, or a smaller bend, is taken for rounding.


class Relations(NamedTuple):
    """Each says that value · Π (size / generic size) ^ power is as large as is natural, in units of its state."""

    about: Host
    row: Host  # The state or the column.
    log_value: Host
    powers: Float[Host, "relations variables"]
    generic: Host  # The logarithms of the generic sizes. That of an exponent is its level, in its unit.


def values_at(parts: Parts, logs: Values) -> Values:
    """The variables that have these logarithms. A parameter that can be shifted is 0, the origin of its states."""
    units = exponents(parts).units[:, None]
    values = np.where(units > 0, units * logs, from_sizes(intervals_of(parts), np.exp(logs * (units == 0))))
    values[np.flatnonzero(shifts(parts).by[: len(parts.edges)].any(axis=1))] = 0.0
    return values


@remembered
def relations(parts: Parts) -> Relations:
    """Where two terms nearly cancel, the powers are vast and mean nothing. So several generic sizes are tried."""
    units = exponents(parts).units
    points = generic_points(parts, _POINTS)
    every = [_relations_at(parts, one) for one in np.where(units > 0, points, np.log(points))]
    about, row, log_value, powers, generic = min(
        every, key=lambda one: (-len(np.unique(one.about)), np.abs(one.powers).max())
    )
    of_state = np.flatnonzero(np.isin(about, (About.DRIFT, About.NOISE, About.FIRST, About.FIRST_SD)))
    state = len(parts.edges) + row[of_state]
    log_value[of_state] -= np.log(units, out=generic.copy(), where=units > 0)[state]
    powers[of_state, state] -= units[state] == 0
    return Relations(about, row, log_value, powers, generic)


_Relation = tuple[int, int, float, Host]


def _relations_at(parts: Parts, generic: Host) -> Relations:
    count = len(generic)
    units, steep = exponents(parts)
    steps = _NUDGE * np.eye(count, count + 1, 1)
    logs = generic[:, None] + (steps[:, :, None] + steps[:, None]).reshape(count, -1)
    tables = enumerate(outputs(parts, values_at(parts, logs), dosed=True))
    every = [(about, row, f.reshape(count + 1, -1)) for about, table in tables for row, f in enumerate(table)]
    found: list[_Relation] = []
    for (about, row, f), own in zip(every, steep, strict=True):
        if not np.isfinite(f).all() or (about == About.FIRST and shifts(parts).by[len(parts.edges) + row].any()):
            continue
        # In k·(m − x), an exponent x says nothing of the size of k, wherever its level lies.
        slopes = (f[1:, 0] - f[0, 0]) / _NUDGE
        idle = (units > 0) & ~own
        moves = np.abs(slopes) * _NUDGE > _ROUNDING * abs(f[0, 0])
        if about == About.FIRST and units[state := len(parts.edges) + row]:
            level = 0.0 if moves.any() else f[0, 0] / units[state]
            found.append((About.FIRST_LEVEL, row, generic[state] - level, np.eye(count)[state]))
        elif about == About.MEAN and moves.any() and idle[moves].all():
            found.append((About.MEAN_LEVEL, row, f[0, 0], slopes))
        elif f.all():
            terms = [(f[1 + k] - f[0]) / _NUDGE for k in flagged(moves[: len(parts.edges)] & (about == About.DRIFT))]
            found += [(about, row, *_powers(term, idle)) for term in terms or [f[0]]]
            found += _sums(f, idle)
    kinds, rows, log_value, powers = map(np.array, zip(*found, strict=True))
    return Relations(kinds, rows, log_value, powers * (np.abs(powers) > _PRESENT), generic)


def _powers(nudged: Host, idle: Mask) -> tuple[float, Host]:
    """The logarithm of a term, and its powers."""
    logs = np.log(np.abs(nudged))
    return logs[0], np.where(idle, 0.0, logs[1:] - logs[0]) / _NUDGE


def _sums(f: Host, idle: Mask) -> list[_Relation]:
    """The logarithm of a sum bends along the ratios of its terms."""
    logs = np.log(np.abs(f / f[0, 0]))
    values, vectors = np.linalg.eigh((logs[1:, 1:] - logs[1:, :1] - logs[:1, 1:]) * np.outer(~idle, ~idle) / _NUDGE**2)
    weights = np.minimum(np.abs(values), 1.0)
    return [(About.SUM, 0, 0.0, w**0.5 * v) for w, v in zip(weights, vectors.T, strict=True) if w > _PRESENT]
