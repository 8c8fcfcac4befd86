"""Independent fits of one model, as a batch of (series, θ) pairs.

`fit` is a batch of one. `fit_many`, several starts, the points of a profile and the replicates of a bootstrap are
larger batches. With `by=`, each group of each fit is a pair of its own. None of them knows which density or filter
runs.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from sam_jax._types import Host, Theta
from sam_jax.data.batch import Batch
from sam_jax.data.observations import Observations
from sam_jax.engine.choice import choose
from sam_jax.engine.task import Effort, Task
from sam_jax.likelihoods.likelihood import Likelihood
from sam_jax.likelihoods.method import Method
from sam_jax.models.groups import Groups, Split
from sam_jax.optimize.space import Space


@dataclasses.dataclass(frozen=True)
class Problems:
    """`task` has one member for each fit, and each θ has all the parameters of `groups`."""

    method: Method
    groups: Groups
    task: Task

    @property
    def members(self) -> list[Observations]:
        return self.task.batch.members

    def with_task(self, **changes: Any) -> "Problems":
        return dataclasses.replace(self, task=self.task._replace(**changes))

    def take(self, problems: Host) -> "Problems":
        """These problems in this order. One may stand several times, once for each of its starts."""
        return self.with_task(batch=Batch([self.members[k] for k in problems]))

    def pairs(self) -> tuple[Task, Split]:
        """The task with a member for each group of each fit, and how the last fit is split. All are split alike."""
        splits = [*map(functools.cache(self.groups.split), self.members)]
        batch = Batch([one for split in splits for one in split.members])
        return self.task._replace(batch=batch, groups=len(splits[-1].members)), splits[-1]

    def likelihood(self, theta: Theta, space: Space, effort: Effort = Effort(searching=True)) -> Likelihood:  # noqa: B008
        """ℓ and its score for every problem, near its row of `theta`."""
        task, split = self.pairs()
        if self.groups.pooled:
            return Likelihood(choose(self.method.rules, task, theta, effort, space), space)
        # For the groups, a parameter is free if it is in any, and the box is left to the whole fit.
        within = Space.of(task.model).with_free(np.asarray(space.free[split.positions].any(axis=0)))
        level, draws = (np.repeat(part, task.groups) for part in effort.of_each(len(theta))[:2])
        each = theta[:, split.positions].reshape(len(task.batch), -1)
        plan = choose(self.method.rules, task, each, effort._replace(level=level, draws=draws), within)
        return Likelihood(plan, space, split.positions)

    def for_each_transition(self, function: Callable[[Task, Theta], Host], theta: Host) -> Host:
        """For one problem: a function of its pairs, with the transitions on its last axis put in the data's order."""
        task, split = self.pairs()
        return function(task._replace(groups=1), theta[split.positions])[..., np.argsort(split.ends)]

    @property
    def leaders(self) -> Host:
        """For each problem, the first that has the same data."""
        firsts: dict[Observations, int] = {}
        return np.array([firsts.setdefault(seen, k) for k, seen in enumerate(self.members)])
