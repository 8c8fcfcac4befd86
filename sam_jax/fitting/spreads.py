"""Starts for the spreads of random effects, and the scale on which a spread counts as slight."""

import numpy as np

from sam_jax._types import Host
from sam_jax.data.batch import Batch
from sam_jax.data.observations import Observations
from sam_jax.engine.task import Effort, Task
from sam_jax.likelihoods.mixed.nodes import Parabolas
from sam_jax.likelihoods.mixed.pairs import Panels
from sam_jax.likelihoods.table import find_method
from sam_jax.models.effects import require_mixed
from sam_jax.models.groups import Groups
from sam_jax.numerics.scales import REAL

_LEAST = 0.5  # A start is at least this share of the error with which one series tells its effect.
_WIDEST = 0.7  # On the scale of a logarithm it is at most this.


def _at_the_medians(groups: Groups, seen: Observations, theta: Host) -> tuple[Host, Host]:
    """Each series' slope in each effect, and its information on that."""
    model = require_mixed(groups.model)
    task = Task(model, Batch([seen]), ())
    count = len(model.individual.param_bounds)
    panels = Panels(find_method("auto", model.individual), task, model.is_random, Effort(), task.tolerance)
    each = theta[groups.of_series(np.array([one.series[0] for one in panels.series]))[:, :count]]
    parabolas: Parabolas = panels.parabolas_at(np.arange(len(each)), each)[1]
    return parabolas.slope, parabolas.curvature[..., model.positions].diagonal(axis1=1, axis2=2)


def _errors(groups: Groups, slope: Host, information: Host) -> Host:
    """The standard error of each effect in a typical series. If a logarithm is told worse than to 1, that is 1."""
    model = require_mixed(groups.model)
    errors = np.where(information.any(axis=0), information.mean(axis=0), (slope**2).mean(axis=0)) ** -0.5
    plain = np.array([model.param_bounds[name] == REAL for name in model.effects])
    return np.where(plain & np.isfinite(errors), errors, np.minimum(errors, 1.0))


def _spread_over(groups: Groups, spreads: Host) -> Host:
    """A value for each parameter of the fit: these for the spreads, and 0 for the rest."""
    by_name = dict(zip(groups.model.parameters.spreads, spreads, strict=True))
    return np.array([by_name.get(name, 0.0) for name in groups.model.param_names])[groups.originals]


def spread_starts(groups: Groups, seen: Observations, theta: Host) -> Host:
    """From how far the series' slopes scatter at the pooled estimate. Correlations and links start at 0."""
    model = require_mixed(groups.model)
    slope, information = _at_the_medians(groups, seen, theta)
    excess = np.nan_to_num((slope**2 - information).sum(axis=0) / (information**2).sum(axis=0), posinf=0.0)
    spreads = np.sqrt(np.maximum(excess, (_LEAST * _errors(groups, slope, information)) ** 2))
    widest = [np.inf if model.param_bounds[name] == REAL else _WIDEST for name in model.effects]
    return _spread_over(groups, np.minimum(spreads, widest))


def spread_scales(groups: Groups, seen: Observations, theta: Host) -> Host:
    """A spread of this size is about the least that the whole panel could show."""
    slope, information = _at_the_medians(groups, seen, theta)
    return _spread_over(groups, _errors(groups, slope, information) / len(slope) ** 0.25)
