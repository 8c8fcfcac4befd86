"""What `method="auto"` and `method="spectral"` mean for a model with inputs or `t`."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from sam_jax._types import Array, Host, Theta
from sam_jax.densities.base import Engine, Plan, PointEstimates, Task
from sam_jax.densities.numerical import DENSITY_TOLERANCE, numerical_caveat
from sam_jax.densities.refined import Effort, tolerances
from sam_jax.densities.varying.ladder import Choice, choose, on_cheap_rungs
from sam_jax.densities.varying.plan import LadderPlan
from sam_jax.densities.varying.tails import varying_tails
from sam_jax.optimize.space import Space

RUNGS = {
    "quadrature": "normal laws by quadrature, no discretisation error",
    "splitting": "extrapolated bridge integrals, no discretisation error",
}
"""The descriptions of the rungs that are no engines of their own."""

_VISIBLE = 2e-3
"""From this error in one log density, users are warned."""

_ROUGH_TOLERANCE = 1e-3
"""For each transition. A start at which the lowest rung misses even this may be far from the maximum."""


class VaryingEngine(Engine):
    name, description, uses = "varying", "the cheapest exact rung", ()
    boundary_values = timed = pieced = True
    meshes_first = False

    def plan(self, task: Task, theta: Theta, space: Space) -> Plan:
        return LadderPlan.of(task, theta, meshes_first=self.meshes_first)

    def too_far(self, task: Task, theta: Theta) -> Host:
        return np.full(len(theta), on_cheap_rungs(task, theta, _ROUGH_TOLERANCE * task.batch.sizes, 0, 1) is None)

    def _choice(self, task: Task, theta: Theta, tolerance: Host, level: int) -> Choice:
        choice = choose(task, theta, tolerance, level, self.meshes_first)
        if refusal := LadderPlan(task, theta, Effort(), choice, self.meshes_first, None).refusal(0):
            raise refusal
        return choice

    def estimates(self, task: Task, theta: Float[Host, " params"]) -> PointEstimates:
        value, error = np.empty((2, len(task.batch.owner)))
        for part in self._choice(task, theta[None], 10 * DENSITY_TOLERANCE * task.batch.sizes, 1).parts:
            value[part.rows], error[part.rows] = part.measure(theta[None])
        where = task.batch.members[0].transition_name(int(np.argmax(error)))
        caveat = numerical_caveat(error.sum(), where, "The integration over each step")
        return PointEstimates(value, error, [caveat] * int(error.max() > _VISIBLE))

    def log_tails(self, task: Task, theta: Float[Host, " params"]) -> Host:
        return varying_tails(task, theta)

    def pure(self, task: Task, theta: Float[Host, " params"]) -> Callable[[Array], Array]:
        parts = [part.pure(theta[None]) for part in self._choice(task, theta[None], tolerances(task), 1).parts]
        return lambda theta: jnp.sum(jnp.stack([part(theta) for part in parts]))


class MeshFirstEngine(VaryingEngine):
    name, description, meshes_first = "varying_spectral", "meshes wherever they serve", True
