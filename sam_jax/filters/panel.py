"""Kalman's filter on the groups or the nodes of a linear `Latent` model, laid end to end in one sequence.

Each is so little work that a call of its own would cost far more than the filter.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Host, Mask, Theta
from sam_jax.engine.choice import Choice
from sam_jax.engine.evaluator import Sloped, along
from sam_jax.engine.plan import Plan, Terms
from sam_jax.filters.base import scan_filter
from sam_jax.filters.kalman import NormalLaw
from sam_jax.filters.linear import LinearForm, is_linear_normal
from sam_jax.filters.timeline import Timeline, lay_out
from sam_jax.models.base import named_params
from sam_jax.models.latent import Latent, require_latent
from sam_jax.numerics.indexing import owners
from sam_jax.optimize.step import Stopping
from sam_jax.runtime.blocks import BLOCK_SIZE, items_first


def _filtered(model: Latent, law: NormalLaw, theta: Array, line: Timeline) -> Any:
    """The times are on the first axis, and each has its own θ."""
    line = jax.tree.map(lambda part: jnp.moveaxis(part, 0, -1), line)
    form = LinearForm(0, model, named_params(model, theta.T), (), line)
    return scan_filter(form, len(theta), lambda _, update: update.term, law)


@dataclasses.dataclass(frozen=True, eq=False)
class PanelKalman(Plan):
    """For all rows of a task. Each time has an `owner`, and a `term` to which it adds, or −1."""

    model: Latent
    line: Timeline
    owner: Host
    term: Host
    cost: Host

    name = LinearForm.name
    approximate = False

    def compute(self, theta: Theta, active: Mask, scores: bool) -> Terms:
        law = NormalLaw.blank(LinearForm.diffuse, sequences=1)
        moving = Sloped.of(theta[self.owner])
        found = along(_filtered, self.model, law, moving, self.line, wanted=active[self.owner], turns=BLOCK_SIZE)
        table = np.array([np.bincount(1 + self.term, column)[1:] for column in found.table().T])
        return Terms(np.insert(table, [1, 1], 0.0, axis=0))

    def stopping(self, usual: Stopping) -> Stopping:
        return usual._replace(prompt=True)


def end_to_end(choice: Choice) -> None:
    """The rule. It serves only the climbs of a fit, since it gives no laws and no pure function."""
    task = choice.task
    model = require_latent(task.model)
    if choice.space is None or task.autodiff or task.groups == 1 or model.reads_time or not is_linear_normal(model):
        return
    lines, indices = zip(*map(functools.cache(functools.partial(lay_out, model)), task.batch.members), strict=True)
    if len({len(line.y) for line in lines}) > 1:  # The series differ in their replicates.
        return
    line = items_first(jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), *lines))
    owner = owners([len(index.term) for index in indices])
    term = np.concatenate([index.term for index in indices])
    term = np.where(term < 0, -1, term + task.batch.starts[owner])
    choice.take(PanelKalman(model, line, owner, term, np.bincount(owner) / 200))
