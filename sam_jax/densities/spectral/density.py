"""The spectral expansion as a `LogDensity`: any number of subdomains, each with the θ of its problem."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Host, Mask, Theta
from sam_jax.densities.base import PATIENCE, LogDensity, Task, Terms
from sam_jax.densities.pointwise import PointwiseDensity
from sam_jax.densities.rows import BlockRows
from sam_jax.densities.spectral.coefficients import coefficients
from sam_jax.densities.spectral.domain import Edge
from sam_jax.densities.spectral.expansion import expand
from sam_jax.densities.spectral.law import TransitionLaw
from sam_jax.densities.spectral.mesh import Mesh, Places
from sam_jax.densities.spectral.modes import modes
from sam_jax.densities.spectral.subdomain import Subdomain
from sam_jax.densities.splitting import FINEST, Splitting
from sam_jax.densities.tails import tie_breakers, with_absorption
from sam_jax.densities.tolerance import DISAGREEMENT, agreeing
from sam_jax.optimize.newton import Stopping
from sam_jax.runtime.blocks import padded
from sam_jax.runtime.stacks import stack
from sam_jax.runtime.threads import serial_blas

_PATIENCE = 4000.0
"""The milliseconds that a fit may spend on the mesh of a plain model. One that needs more has lost its way."""

_IN_A_TAIL = 1e-10  # A transition with this rounding at the pilot is lost at some θ that a sampler meets.
_TAILS_AT_A_BOUNDARY = 0.05  # Two meshes may differ this much in a log tail where no other density could take over.
_TAILS_AT_ONCE = 2000  # The transitions whose tails are worked out together, which bounds the memory.


@dataclasses.dataclass(frozen=True, eq=False)
class SpectralDensity(LogDensity):
    """`rows` lists those of the subdomains, one after another."""

    subdomains: Sequence[Subdomain]

    @classmethod
    def of(cls, task: Task, subdomains: Sequence[Subdomain]) -> Self:
        return cls(task, np.concatenate([subdomain.rows for subdomain in subdomains]), subdomains)

    @property
    def name(self) -> str:
        return "spectral"

    @cached_property
    def _owners(self) -> Host:
        return self.task.batch.owner[[subdomain.rows[0] for subdomain in self.subdomains]]

    def _at(self, theta: Theta, wanted: Mask) -> list[tuple[int, Subdomain, Host]]:
        """The wanted subdomains by number, each with its θ and its inputs."""
        chosen = ((k, self.subdomains[k]) for k in np.flatnonzero(wanted[self._owners]).tolist())
        return [(k, subdomain, subdomain.with_inputs(theta[self._owners[k]])) for k, subdomain in chosen]

    def _largest(self, numbers: Sequence[int] | Host, values: Sequence[float]) -> Host:
        """For each problem, the largest of the values of these subdomains."""
        largest = np.zeros(len(self.task.batch))
        np.maximum.at(largest, self._owners[numbers], values)
        return largest

    @cached_property
    def _blocks(self) -> list[list[BlockRows]]:
        """Those of each subdomain that this process has a share in."""
        owner, devices = self.task.batch.owner, self.task.devices
        return [
            [
                BlockRows.of(block.rows, owner, len(block.places.t), devices, turn)
                for turn, block in enumerate(subdomain.blocks(devices))
            ]
            if devices.owns(subdomain.rows).any()
            else []
            for subdomain in self.subdomains
        ]

    def evaluate(self, thetas: Float[Host, "thetas problems params"], active: Mask) -> Iterator[Sequence[Terms]]:
        devices, size, outcomes = self.task.devices, thetas.shape[2], []
        with serial_blas():
            for k, subdomain, _ in self._at(thetas[0], active):
                if not self._blocks[k]:
                    continue
                each = map(subdomain.with_inputs, thetas[:, self._owners[k]])
                outcomes = [subdomain.evaluate(theta, devices, j == 0) for j, theta in enumerate(each)]
                for block, *at_each in zip(self._blocks[k], *outcomes, strict=True):
                    yield [Terms(block, expansion.value, _filled(score, size)) for expansion, score in at_each]
            jax.block_until_ready(outcomes)

    def measure(self, theta: Theta, wanted: Mask) -> tuple[Host, Host]:
        table, chosen = np.zeros((2, len(self.task.batch.owner))), self._at(theta, wanted)
        for _, subdomain, at in chosen:
            table[:, subdomain.rows] = subdomain.measure(at)
        return table[0, self.rows], table[1, self.rows]

    def staleness(self, theta: Theta, active: Mask) -> Host:
        chosen = self._at(theta, active)
        return self._largest([k for k, _, _ in chosen], [subdomain.staleness(at) for _, subdomain, at in chosen])

    def stopping(self, usual: Stopping) -> Stopping:
        """With no noise and no other error in the curvature, the last step can be trusted twice as far."""
        alone = len(self.rows) == len(self.task.batch.owner)
        return usual._replace(tolerance=2 * usual.tolerance) if alone else usual

    @property
    def costs(self) -> Host:
        return np.bincount(self._owners, [subdomain.cost for subdomain in self.subdomains], len(self.task.batch))

    @property
    def patience(self) -> float:
        return PATIENCE if self.task.model.inputs else _PATIENCE

    @property
    def rounding(self) -> Host:
        return self._largest(np.arange(len(self._owners)), [subdomain.rounding for subdomain in self.subdomains])

    def traced(self, pilot: Theta) -> Callable[[Array], Array]:
        """All meshes take the size of the largest, so that the function compiles as quickly for many as for one."""

        def of_one_size(subdomains: Sequence[Subdomain]) -> list[Subdomain]:
            elements = max(subdomain.cells.elements for subdomain in subdomains)
            return [dataclasses.replace(subdomain.sized(elements), walled=True) for subdomain in subdomains]

        each = zip(self.subdomains, pilot[self._owners], strict=True)
        meshes = of_one_size(self.subdomains), of_one_size([one.finer(one.with_inputs(theta)) for one, theta in each])
        coarse, fine = (_traced(subdomains, self._owners) for subdomains in meshes)
        if len(pilot) == 1 and self.rounding[0] > _IN_A_TAIL:
            return self._with_tails(coarse, fine)
        return agreeing(lambda theta: self.by_problem(coarse(theta)), lambda theta: self.by_problem(fine(theta)))

    def _with_tails(self, coarse: Callable[[Array], Array], fine: Callable[[Array], Array]) -> Callable[[Array], Array]:
        """A mesh's error is absolute, so splitting takes over where some θ puts a transition in a far tail."""
        order = np.argsort(self.rows)
        tails = PointwiseDensity.of(self.task, self.rows[order], Splitting(FINEST - 1))

        def total(theta: Array) -> Array:
            value, held = fine(theta)[order], jax.lax.stop_gradient(theta)
            error = jnp.nan_to_num(jnp.abs(jax.lax.stop_gradient(value) - coarse(held)[order]), nan=np.inf)
            doubtful = error > DISAGREEMENT / 100
            other = tails.in_trace(theta, doubtful)
            better = doubtful & (other.error < error)
            sound = tails.by_problem(jnp.where(better, other.error, error)) < DISAGREEMENT
            return tails.by_problem(jnp.where(better, other.value, value)) * jnp.where(sound, 1.0, np.nan)

        return total

    def log_tails(self, theta: Theta, tolerance: float) -> Host:
        """Those on which two meshes agree to the tolerance. The error is absolute, so far tails stay unknown."""
        tails, shares = np.full((2, len(self.task.batch.owner)), np.nan), tie_breakers(self.task)
        for _, subdomain, at in self._at(theta, np.ones(len(theta), bool)):
            coarse, fine = (_log_tails(one, shares[one.rows]) for one in (subdomain, subdomain.finer(at)))
            at_a_boundary = any(side.edge != Edge.CUT for side in subdomain.cells.domain.sides)
            with np.errstate(invalid="ignore"):
                agreed = np.abs(coarse - fine).max(axis=0) < (_TAILS_AT_A_BOUNDARY if at_a_boundary else tolerance)
            tails[:, subdomain.rows[agreed]] = fine[:, agreed]
        return tails[:, self.rows]


def _filled(scores: Array, count: int) -> Array:
    """With zeros for the parameters that are always held."""
    return scores if len(scores) == count else np.pad(scores, ((0, count - len(scores)), (0, 0)))


def _log_tails(subdomain: Subdomain, shares: Host) -> Host:
    law, firsts = TransitionLaw(subdomain), range(0, len(subdomain.rows), _TAILS_AT_ONCE)
    parts = [law.tails(Places(*(part[..., k : k + _TAILS_AT_ONCE] for part in subdomain.places))) for k in firsts]
    chances = np.concatenate(parts, axis=1)
    return with_absorption(chances[1:3], chances[[0, 3]], np.asarray(subdomain.places.absorbed), shares)


def _traced(subdomains: Sequence[Subdomain], owners: Host) -> Callable[[Array], Array]:
    """The log densities of all rows in one call, from a θ for each problem. The meshes have one number of elements."""
    model, size = subdomains[0].model, max(len(one.rows) for one in subdomains)
    real, absorbing = (
        np.arange(size) < np.array([[len(one.rows)] for one in subdomains]),
        any(one.absorbing for one in subdomains),
    )
    inputs, *data = stack(
        [
            (one.pilot[len(model.param_names) :], one.mesh, Places(*(padded(part, 0, size) for part in one.places)))
            for one in subdomains
        ]
    )

    def of_one(theta: Array, mesh: Mesh, places: Places) -> Array:
        return expand(modes(coefficients(model, theta, mesh.states[: mesh.slope.size]), mesh), places, absorbing).value

    # Reverse mode through a loop would drop the rule that differentiates the eigenpairs a second time.
    return lambda theta: jax.vmap(of_one)(jnp.concatenate([theta[owners], inputs], axis=1), *data)[real]
