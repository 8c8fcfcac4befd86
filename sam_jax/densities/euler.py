"""Euler's approximation as an engine, for comparison with the exact ones."""

from collections.abc import Callable

from jaxtyping import Float

from sam_jax._types import Array, Host, Theta
from sam_jax.core.euler import euler_log_density
from sam_jax.densities.base import Engine, Plan, Task
from sam_jax.densities.explicit import ExplicitPlan, pure_sum
from sam_jax.optimize.space import Space


class EulerEngine(Engine):
    name, exact = "euler", False
    timed = True
    description = "Euler, APPROXIMATE: the errors below leave out its discretisation bias"

    def plan(self, task: Task, theta: Theta, space: Space) -> Plan:
        return ExplicitPlan(task, euler_log_density)

    def pure(self, task: Task, theta: Float[Host, " params"]) -> Callable[[Array], Array]:
        return pure_sum(euler_log_density, task)
