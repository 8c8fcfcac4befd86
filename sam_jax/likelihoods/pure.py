"""The paper's workflow for any model: a log-likelihood, its maximum and its sandwich as pure functions of a pytree."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sam_jax._types import Array, Host, Params
from sam_jax.arguments import check_count
from sam_jax.core.inference import Maximum, Sandwich, limits_of, maximum_of, sandwich_of
from sam_jax.core.likelihood import traced_params
from sam_jax.data.batch import Batch
from sam_jax.data.observations import Observations
from sam_jax.engine.joined import Joined, on_common_levels
from sam_jax.engine.plan import DISAGREEMENT
from sam_jax.engine.pure import Purpose, Sum, influences, stacked
from sam_jax.engine.task import Task
from sam_jax.errors import DataError, ModelError
from sam_jax.likelihoods.markov import until_absorption
from sam_jax.likelihoods.problems import Problems
from sam_jax.likelihoods.table import find_method
from sam_jax.models.base import Model, params_on, vector
from sam_jax.models.checks import check_coefficients, check_functions, check_state_space
from sam_jax.models.groups import Groups
from sam_jax.optimize.step import Stopping
from sam_jax.runtime.blocks import in_turn_on_a_cpu
from sam_jax.runtime.compile import kernel, remembered
from sam_jax.runtime.derivatives import scores_and_hessian
from sam_jax.runtime.precision import in_float64, with_usual_promotion

_STOPPING = Stopping(1e-3)  # As in a fit of a short series.


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["counts", "_draws", "_positions", "_sums"],
    meta_fields=["model", "_levels"],
)
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LogLikelihood:
    """What `make_log_likelihood` gives. Call it with a dict of parameters for the log-likelihood there.

    It is a pytree that holds the data, so a jitted function that takes it as an argument serves other data of the same
    shape too. All its methods are pure, and work under `jit` and `vmap`.

    Attributes:
        model: the model, with any random effects.
        counts: whether each of the `terms` is real. One that pads a short data set to a common shape is 0.
    """

    model: Model
    _levels: tuple[tuple[str, tuple[str, ...]], ...]
    counts: Array
    _draws: Array  # Their mean number for a row.
    _positions: Array  # Where each group's parameters stand in θ.
    _sums: tuple[Sum, ...]  # One for each `Purpose`.

    @property
    def param_names(self) -> tuple[str, ...]:
        """The order of the rows and the columns of a `sandwich`."""
        return self._groups.param_names

    @with_usual_promotion
    def __call__(self, params: Params) -> Array:
        return self.terms(params).sum()

    @with_usual_promotion
    def terms(self, params: Params) -> Array:
        """The terms that add up to the log-likelihood.

        Args:
            params: a value for every parameter.

        Returns:
            One log density for each row that counts, or with random effects for each series. All are NaN where the
            parameters are too far from `around` to be served.

        >>> import jax
        >>> jax.config.update("jax_enable_x64", True)
        >>> f = sam.make_log_likelihood(sam.models.CIR(), sam.datasets.tbill())
        >>> f.terms({"kappa": 0.1, "mu": 5.0, "sigma": 0.6}).shape
        (202,)
        """
        return _called(self.model, LogLikelihood._terms, self, self._theta(params))

    @with_usual_promotion
    def error(self, params: Params) -> Array:
        """Measure how accurate the log-likelihood is.

        Args:
            params: a value for every parameter.

        Returns:
            Twice its change at the next finer resolution, plus the Monte Carlo standard error of any draws.

        >>> import jax
        >>> jax.config.update("jax_enable_x64", True)
        >>> f = sam.make_log_likelihood(sam.models.CIR(), sam.datasets.tbill())
        >>> float(f.error({"kappa": 0.1, "mu": 5.0, "sigma": 0.6}))
        0.0
        """
        return _called(self.model, LogLikelihood._error, self, self._theta(params))

    @with_usual_promotion
    def maximize(
        self,
        start: Params,
        *,
        bounds: Mapping[str, tuple[float, float]] | None = None,
        fixed: Params | None = None,
        optimizer: Any = None,
    ) -> Maximum:
        """Climb from one start to the nearest maximum. It can raise no warning, so read `converged`.

        Args:
            start: a value for every parameter that is not fixed.
            bounds: (low, high) for some parameters.
            fixed: values at which some parameters are held.
            optimizer: by default a quasi-Newton method; or "lbfgs", or an optax transformation.

        Returns:
            A `Maximum`: the estimate, its log-likelihood, whether it converged, and the number of steps.

        >>> import jax
        >>> jax.config.update("jax_enable_x64", True)
        >>> f = sam.make_log_likelihood(sam.models.CIR(), sam.datasets.tbill())
        >>> round(float(f.maximize({"kappa": 0.1, "mu": 5.0, "sigma": 0.5}).params["sigma"]), 2)
        0.67
        """
        groups = self._groups
        held = groups.spread(fixed or {})
        limits = groups.spread(bounds or {}, pairs=True) | {name: (value, value) for name, value in held.items()}
        theta = self._theta(groups.spread(start) | held)
        low, high = limits_of(groups, limits)
        return _whole(self.model, LogLikelihood._maximum, optimizer, self, theta, low, high)

    @with_usual_promotion
    def sandwich(self, params: Params, *, fixed: Collection[str] = ()) -> Sandwich:
        """The score, Aₙ, Bₙ and the covariances, by autodiff. Without draws, `A` and `mc_cov` are 0.

        Args:
            params: the estimate.
            fixed: the names of any parameters that were held. They have no variance.

        Returns:
            A `Sandwich`, with its matrices in the order of `param_names`.

        >>> import jax
        >>> jax.config.update("jax_enable_x64", True)
        >>> f = sam.make_log_likelihood(sam.models.CIR(), sam.datasets.tbill())
        >>> f.sandwich({"kappa": 0.1, "mu": 5.0, "sigma": 0.6}).cov.shape
        (3, 3)
        """
        held = self._groups.spread(dict.fromkeys(fixed, 0.0), pairs=True)
        self._groups.check_names(held, "fixed", complete=False)
        return _whole(
            self.model, LogLikelihood._sandwich, None, self, self._theta(params), ~np.isin(self.param_names, [*held])
        )

    @property
    def _groups(self) -> Groups:
        return _groups_of(self.model, self._levels)

    def _theta(self, params: Params) -> Array:
        if self.counts.ndim > 1:
            raise ModelError(
                "These are the likelihoods of many data sets. Use jax.vmap, as in vmap(lambda f: f(p))(fs)."
            )
        return jnp.stack([*traced_params(self._groups, params).values()])

    def _terms(self, theta: Array) -> Array:
        value, error, change = self._table(Purpose.SAMPLE, theta)
        return value * jnp.where(error.sum() + jnp.abs(change.sum()) < DISAGREEMENT, 1.0, np.nan)

    def _error(self, theta: Array) -> Array:
        value, error, change = self._table(Purpose.MEASURE, theta).sum(axis=1)
        return jnp.fmin(0 * value + error + 2 * jnp.abs(change) + jnp.linalg.norm(self._influences(theta)), np.inf)

    def _maximum(self, theta: Array, low: Array, high: Array, optimizer: Any) -> Maximum:
        def terms(theta: Array) -> Array:
            return self._table(Purpose.CLIMB, theta)[0]

        top = maximum_of(self._groups, terms, theta, (low, high), _STOPPING, optimizer)
        value, error, _ = self._table(Purpose.SAMPLE, self._theta(top.params)).sum(axis=1)
        llf = jnp.where(error + jnp.abs(value - top.llf) < DISAGREEMENT, value, np.nan)
        return top._replace(llf=llf, converged=top.converged & jnp.isfinite(llf))

    def _sandwich(self, theta: Array, free: Array, _: None) -> Sandwich:
        scores, hessian = scores_and_hessian(lambda theta: self._table(Purpose.CLIMB, theta)[0], theta)
        moves = jax.jacfwd(self._influences)(theta)
        return sandwich_of(scores, self._draws * moves.T @ moves, -hessian, self._draws, free)

    def _table(self, purpose: Purpose, theta: Array) -> Array:
        return self._sums[purpose](theta[self._positions], len(self.counts))

    def _influences(self, theta: Array) -> Array:
        return influences(lambda own: own(theta[self._positions], len(self.counts))[0].sum(), self._sums[Purpose.CLIMB])


@remembered
def _groups_of(model: Model, levels: Any) -> Groups:
    return Groups(model, dict(levels))


@kernel(static=2, options=())
def _called(model: Model, method: Callable[..., Any], *arguments: Any) -> Any:
    """Each model has kernels of its own, which are freed with it."""
    return method(*arguments)


@kernel(static=3, options=())
def _whole(model: Model, method: Callable[..., Any], option: Any, *arguments: Any) -> Any:
    """For long work. Side by side, data sets would not fit a CPU's cache, and would all wait for the slowest."""
    return in_turn_on_a_cpu(lambda *arguments: method(*arguments, option))(*arguments)


class Planned(NamedTuple):
    """One data set with its plan."""

    groups: Groups
    plan: Joined
    positions: Host
    terms: Host  # To which each row of the plan adds.


@in_float64
def planned(
    groups: Groups, seen: Observations, around: Params, method: str, draws: int | None, key: tuple[int, ...]
) -> Planned:
    draws = None if draws is None else check_count(draws, "draws")
    model = groups.model.individual
    chosen = find_method(method, groups.model, "fit", draws)
    theta = vector(groups.check_params(groups.spread(around), "around"))
    check_state_space(model, seen.values, seen.where, closed=True)
    split = groups.individual.split(seen)
    for positions, member in zip(split.positions, split.members, strict=True):
        pilot = params_on(model, theta[positions], member)
        check_coefficients(model, pilot, member.values)
        check_functions(model, pilot, member.values)
    seen = until_absorption(model, groups.individual.first_series(theta, seen), seen, chosen)
    if not len(seen.ends):
        raise DataError("The series starts on an absorbing boundary, so it has no transition to learn from.")
    task, split = Problems(chosen, groups, Task(groups.model, Batch([seen]), key, draws)).pairs()
    terms = np.unique(seen.series[split.ends] if groups.model.effects else split.ends, return_inverse=True)[1]
    return Planned(groups, chosen.pure_plan(task, theta[split.positions]), split.positions, terms)


@in_float64
def log_likelihoods(each: Sequence[Planned]) -> LogLikelihood:
    """Of these data sets, with one shape for all, along a first axis."""
    groups = each[0].groups
    if any(one.groups.param_names != groups.param_names for one in each):
        raise DataError("The data sets must have the same groups, so that they have the same parameters.")
    most = max(one.terms.max() for one in each)
    trees = [
        LogLikelihood(
            groups.model,
            tuple(groups.levels.items()),
            np.arange(most + 1) <= one.terms.max(),
            np.maximum(plan.draws.sum() / len(one.terms), 1.0),
            one.positions,
            tuple(plan.pure(purpose, one.terms) for purpose in Purpose),
        )
        for one, plan in zip(each, on_common_levels([one.plan for one in each]), strict=True)
    ]
    return stacked(trees)
