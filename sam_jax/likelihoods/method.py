"""What a value of `method=` stands for: rules that select densities, and all that can then be asked of a model."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from sam_jax._types import Host, Theta
from sam_jax.engine.choice import Rule, choose
from sam_jax.engine.joined import Joined
from sam_jax.engine.task import Effort, Task
from sam_jax.errors import ModelError, warn
from sam_jax.likelihoods.likelihood import Likelihood
from sam_jax.optimize.space import Space

_PURE_ERROR = 0.003  # A pure function gets draws for this error at its pilot, so that it stays small nearby.
_MASS_ERROR = 1e-3  # If the two tails together miss 1 by more, another density takes over.


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Method:
    """A way to compute a likelihood. A new one needs only a `name`, its `rules` and a row in `table.METHODS`.

    Attributes:
        tail_rules: the rules for distribution functions, if they differ. Each list mends what those before it miss.
        exact: whether it has no discretisation error.
        uses: which of "fit" and "log_density" it serves.
        general: whether it takes values on a boundary, inputs that change within a transition, and `t`.
        on_paths: whether it is a mean over whole paths, whose numerical error is measured with draws.
        check: raises if it cannot serve a model for another reason.
        pilot: for a method that works only inside a compact box of parameters, another that needs none. That one
            finds the box, and serves profiles and the bootstrap, which leave it.
    """

    name: str
    rules: Sequence[Rule]
    tail_rules: Sequence[Sequence[Rule]] = ()
    exact: bool = True
    uses: tuple[str, ...] = ("fit", "log_density")
    general: bool = False
    on_paths: bool = False
    check: Callable[[Any], Any] = lambda model: None
    pilot: "Method | None" = None

    def likelihood(self, task: Task, theta: Theta, space: Space) -> Likelihood:
        """ℓ of each problem, roughly, near its row of `theta`."""
        return Likelihood(choose(self.rules, task, theta, Effort(searching=True), space), space)

    def scores(self, task: Task, theta: Theta) -> Float[Host, "params transitions"]:
        """The gradient of each log density, at the θ of its problem."""
        plan = choose(self.rules, task, theta, Effort(int(not self.on_paths)), Space.of(task.model)).served()
        return plan.evaluate(theta, plan.feasible, scores=True).score

    def pure_plan(self, task: Task, theta: Theta) -> Joined:
        """The plan of a pure function around `theta`."""
        if self.pilot is not None:
            raise ModelError(
                f'method="{self.name}" gives no such function. Use the default, or sam.draw for Theorem 1.'
            )
        # Groups do not share a tolerance here, which would add kernels.
        tolerance = task._replace(groups=1).tolerance
        effort = Effort(int(not self.on_paths), pure=True)
        plan = choose(self.rules, task._replace(llf_tol=_PURE_ERROR), theta, effort, tolerance=tolerance).served()
        if "guided" in plan.names(1)[0]:
            for _, sentence in plan.check(theta, plan.feasible, np.zeros(len(theta))).caveats:
                warn(sentence)
        return plan

    def log_tails(self, task: Task, theta: Theta, tolerance: float) -> Float[Host, "2 transitions"]:
        """The logs of the chances to lie below and above each observed value.

        A density that is integrated to a tail may have ten times that tail's `tolerance`, since its errors average out.
        """
        tails = np.full((2, len(task.batch.owner)), np.nan)
        aim = 10 * tolerance * task.batch.sizes
        for rules in self.tail_rules or [self.rules]:
            doubtful = ~(np.abs(np.logaddexp(*tails)) < _MASS_ERROR) | ~np.isfinite(tails).all(axis=0)
            for plan, rows, problems in choose(rules, task, theta, tolerance=aim, wanted=doubtful).parts:
                better = plan.log_tails(theta[problems], tolerance, task.key)
                before = tails[:, rows]
                tails[:, rows] = np.where(np.isfinite(better).all(axis=0) | np.isnan(before), better, before)
        return tails
