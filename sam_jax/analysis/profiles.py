"""Profile likelihoods, their intervals and joint level sets: Section 3 of the paper.

    ℓₚ(ψ) = max ℓ(ψ, χ) over χ,      region = {ψ: 2 (ℓ(θ̂) − ℓₚ(ψ)) ≤ the χ² quantile}

Every point is a fit of its own, with draws tuned and counted there. So the Monte Carlo error does
not grow with the distance from the maximum.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sam_jax._types import Host
from sam_jax.arguments import check_level
from sam_jax.errors import ModelError, unknown, warn
from sam_jax.fitting.edges import SLIGHT, edges_of, near_edges
from sam_jax.fitting.estimate import Fitted
from sam_jax.fitting.rounds import Solver
from sam_jax.fitting.search import TIE
from sam_jax.fitting.warnings import WEAK
from sam_jax.models.first_values import influence
from sam_jax.numerics.indexing import mask_of
from sam_jax.numerics.quadrature import normal_reach
from sam_jax.numerics.small import deviations
from sam_jax.numerics.tolerances import MOST_ITERATIONS, SIGNIFICANT, VAST
from sam_jax.optimize.roots import RootSearch
from sam_jax.optimize.step import Status
from sam_jax.optimize.uncertainty import Uncertainty
from sam_jax.report import plots
from sam_jax.report.progress import Progress
from sam_jax.report.tables import Shown, Table, frame, number
from sam_jax.runtime.precision import in_float64

_LOOSER = 5  # mc_tol may be this much larger, since an error in the other parameters costs only at second order.
_LLF_PER_MC_TOL = 2  # The error of the value itself moves the limits, so it is held to this multiple of mc_tol.


_FAR_ERRORS = 1e4  # For another estimate, it is open if the limit is not met within this many standard errors.


_SETTLED = 0.1  # A point is trusted within this many standard errors of its maximum, which costs 0.005.
_NOISY = 0.1  # Its value must also have a smaller variance than this.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Profile(Shown):
    """The log-likelihood `llf` at `values` of one parameter, maximised over the others.

    `interval` holds the values that a likelihood-ratio test at `level` does not reject. Where
    `is_open` is true for a side, the data set no limit there, and the end is that of the parameter space.
    """

    name: str
    values: Host
    llf: Host
    llf_mc_se: Host
    maximum: float
    estimate: float
    bse: float
    level: float
    interval: tuple[float, float]
    is_open: tuple[bool, bool]

    @in_float64
    def plot(self, *, ax: Any = None) -> Any:
        """Draw the profile beside the parabola that Wald's interval assumes.

        Args:
            ax: your own matplotlib axes. By default, a new figure.

        Returns:
            A matplotlib figure.

        >>> result = sam.fit(sam.models.CIR(), sam.datasets.tbill())
        >>> profile = result.profile("sigma", values=[0.6, 0.7])
        >>> len(profile.plot().axes)
        1
        """
        wald = ((self.values - self.estimate) / self.bse) ** 2 / 2
        return plots.profile_figure(
            self.name, self.values, self.maximum - self.llf, _root(self.level, 1) ** 2 / 2, self.level, wald, ax
        )

    def to_frame(self) -> Any:
        """The profile as a pandas table.

        Returns:
            A table with a row for each value.

        >>> result = sam.fit(sam.models.CIR(), sam.datasets.tbill())
        >>> profile = result.profile("sigma", values=[0.6, 0.7])
        >>> profile.to_frame().shape
        (2, 2)
        """
        return frame(self.name, self.values, {"llf": self.llf, "llf_mc_se": self.llf_mc_se})

    def _table(self) -> Table:
        ends = (
            number(end) + (" (open)" if flag else "") for end, flag in zip(self.interval, self.is_open, strict=True)
        )
        facts = [("Estimate", number(self.estimate)), (f"{100 * self.level:g}% interval", " to ".join(ends))]
        rows = zip(self.values, self.llf - self.maximum, self.llf_mc_se, strict=True)
        cells = [[number(value), f"{drop:.3f}", f"{error:.1g}"] for value, drop, error in rows]
        return Table(f"Profile likelihood of {self.name}", facts, [self.name, "from maximum", "MC error"], cells)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LevelSet(Shown):
    """A joint confidence region for two parameters, traced along rays from the estimate.

    `boundary` has one row a ray. Where `is_open` is true, the ray met no limit, and its row is the
    farthest point tried.
    """

    names: tuple[str, str]
    level: float
    estimate: Host
    boundary: Host
    is_open: Host

    def contains(self, first: float, second: float) -> bool:
        """Whether the data allow a pair of values.

        Args:
            first: a value of the first parameter.
            second: a value of the second.

        Returns:
            Whether that point lies inside the traced outline.

        >>> result = sam.fit(sam.models.CIR(), sam.datasets.tbill())
        >>> region = result.level_set(["mu", "sigma"], 0.2, rays=4)
        >>> region.contains(*region.estimate)
        True
        """
        outline = (self.boundary - [first, second]) @ [1, 1j]
        return bool(abs(np.angle(np.roll(outline, 1) / outline).sum()) > np.pi)  # It winds around the point.

    @in_float64
    def plot(self, *, ax: Any = None) -> Any:
        """Draw the outline of the region around the estimate.

        Args:
            ax: your own matplotlib axes. By default, a new figure.

        Returns:
            A matplotlib figure.

        >>> result = sam.fit(sam.models.CIR(), sam.datasets.tbill())
        >>> region = result.level_set(["mu", "sigma"], 0.2, rays=4)
        >>> len(region.plot().axes)
        1
        """
        return plots.level_set_figure(self.names, self.boundary, self.is_open, self.estimate, self.level, ax)

    def _table(self) -> Table:
        columns = zip(self.names, self.estimate, self.boundary.min(axis=0), self.boundary.max(axis=0), strict=True)
        rows = [[name, *map(number, values)] for name, *values in columns]
        open_rays = self.is_open.sum()
        notes = [f"The region is open along {open_rays} of {len(self.is_open)} rays."] if open_rays else []
        return Table(f"{100 * self.level:g}% joint region", [], ["", "estimate", "lowest", "highest"], rows, notes)


def _root(level: float, count: int) -> float:
    """The root of the chi-squared quantile with one or two degrees of freedom."""
    return normal_reach(level) if count == 1 else math.sqrt(-2 * math.log1p(-level))


def _short_of_edges(fitted: Fitted) -> Fitted:
    """A parameter that has an edge stops just short of it, and starts from there if it was estimated on it."""
    space = fitted.space
    if not (fading := space.free & (space.fades != 0)).any():
        return fitted
    near = space.clip(near_edges(fitted.groups, fitted.observations, fitted.theta, fading, SLIGHT))
    low, high = (
        np.where(fading & (space.fades == side), near, far) for side, far in ((-1, space.low), (1, space.high))
    )
    theta = np.where(fading, np.clip(fitted.theta, low, high), fitted.theta)
    return fitted._replace(theta=theta, space=dataclasses.replace(space, low=low, high=high, fades=0))


class _Profiler:
    """The likelihood with some parameters held, maximised over the rest."""

    def __init__(self, fitted: Fitted, names: Sequence[str], progress: Progress) -> None:
        self._edges = fitted.space.low, fitted.space.high
        fitted = _short_of_edges(fitted)
        groups = fitted.groups
        space = fitted.space
        for name in names:
            if name in groups.parameters.arrays:
                raise ModelError(
                    f"{name} is an array. Name one element, such as {groups.parameters.elements(name)[0]!r}."
                )
            if name not in groups.param_names:
                raise ModelError(unknown("parameter", name, groups.param_names))
            if not space.free[groups.param_names.index(name)]:
                raise ModelError(f"{name} was fixed, so it has no profile. Fit again with it free.")
        self.fitted = fitted
        self._names = " and ".join(names)
        self.held = np.array([groups.param_names.index(name) for name in names])
        self._space = dataclasses.replace(space, free=space.free & ~mask_of(self.held, len(space.free)))
        self._tolerances = {"mc_tol": _LOOSER * fitted.mc_tol, "llf_tol": _LLF_PER_MC_TOL * fitted.mc_tol}
        self._solver = Solver(progress=progress.step)
        self.z = space.to_z(fitted.theta)
        covariance = fitted.z_covariance()
        # A far larger error than its estimate does not help to guess where the limits are.
        usable = space.relative(self.z, deviations(covariance)) < np.where(space.logarithmic, WEAK, _FAR_ERRORS)
        stand_in = np.diag(np.where(space.logarithmic, 1.0, np.abs(self.z) + 1e-3) ** 2)
        self.covariance = np.where(usable & usable[:, None], covariance, stand_in)
        # The first values of a linked fit have a sampling error too. Drops in ℓ shrink by its share of the variance.
        moves = influence(groups, fitted.theta, space.free, fitted.observations)[self.held]
        self._shrinkage = np.max(np.nan_to_num((moves**2).sum(axis=1) / fitted.covariance.diagonal()[self.held]))
        self.top: float = fitted.llf
        self._top_error = fitted.llf_error
        if not self._top_error <= self._tolerances["llf_tol"]:
            _, (self.top,), (self._top_error,), _ = self.evaluate(fitted.theta[None])

    def evaluate(self, theta: Host) -> tuple[Host, Host, Host, Host]:
        """The maximisers from these starts, their values, errors, and whether they can be trusted."""
        solution = self._solver.solve(
            self.fitted.problems(1, len(theta)).with_task(**self._tolerances), theta, self._space
        )
        errors = Uncertainty(solution.optimum, self._space)
        evaluation = solution.optimum.evaluation
        value = np.where(evaluation.finite, errors.value, np.nan)
        value += self._shrinkage * (self.fitted.llf - value) if self._shrinkage else 0.0
        settled = np.isin(solution.optimum.status, (Status.CONVERGED, Status.NO_MAXIMUM)) | (errors.distance < _SETTLED)
        return errors.theta, value, np.sqrt(evaluation.variance), settled & (evaluation.variance < _NOISY)

    def start_at(self, held_z: Host, near: Host) -> Host:
        """Starts with the held coordinates at `held_z`, and the others predicted from the points `near`."""
        space = self.fitted.space
        held = self.held
        z = space.to_z(near)
        move = np.linalg.solve(self.covariance[np.ix_(held, held)], (held_z - z[:, held]).T).T @ self.covariance[held]
        reach = np.where(space.logarithmic, 2.0, 3 * np.sqrt(np.diag(self.covariance)))
        z = z + np.clip(move, -reach, reach)
        z[:, held] = held_z
        return space.moved(near, z)

    def crossings(self, rays: Host, target: float) -> tuple[Host, Host]:
        """The θ at which √(2 drop) reaches `target` along each ray, and whether the ray is open.

        Rays are in the held coordinates, scaled so that a quadratic log-likelihood drops by r²/2 at r.
        """
        space = self.fitted.space
        held = self.held
        count = len(rays)
        origin = self.z[held]
        logarithmic = space.logarithmic[held]
        box = np.where(rays > 0, space.limits[1][held], space.limits[0][held]) - origin
        pace = np.abs(rays * logarithmic).max(axis=1)
        limit = np.fmin(np.nanmin(np.abs(box / rays), axis=1), np.minimum(np.log(VAST) / pace, _FAR_ERRORS))
        stride = 2.0 / pace
        search = RootSearch(target, limit, stride)
        near = np.tile(self.fitted.theta, (count, 1))
        doubtful = np.zeros(count, bool)
        for _ in range(MOST_ITERATIONS):
            k = np.flatnonzero(search.searching)
            if not k.size:
                break
            theta, value, error, trusted = self.evaluate(self.start_at(origin + search.r[k, None] * rays[k], near[k]))
            error = np.nan_to_num(np.hypot(error, self._top_error))
            if np.any(value > self.top + TIE + 2 * SIGNIFICANT * error):
                warn(f"The profile of {self._names} rises above the fit's maximum. Fit again from another start.")
                self.top = np.nanmax(value)
            root = np.fmin(np.sqrt(2 * np.maximum(self.top - value, 0.0)), np.inf)
            inside = root < target
            near[k[inside]] = theta[inside]
            doubtful[k[~inside]] = ~trusted[~inside]
            search.update(k, root, error / target)
        if (doubtful | search.searching).any():
            warn(
                f"The profile of {self._names} could not be maximised or estimated well near a limit, so the "
                "region may be too small. Look at the profile's values, and fix any parameter that is not identified."
            )
        return self.start_at(origin + search.r[:, None] * rays, near), search.is_open

    def interval(self, level: float) -> tuple[Host, tuple[float, float], tuple[bool, bool]]:
        (j,) = self.held
        ends, is_open = self.crossings(np.array([[-1.0], [1.0]]) * np.sqrt(self.covariance[j, j]), _root(level, 1))
        low, high = np.where(is_open, [edge[j] for edge in self._edges], ends[:, j]).tolist()
        return ends, (low, high), (bool(is_open[0]), bool(is_open[1]))


def profile_interval(fitted: Fitted, name: str, level: float) -> tuple[float, float]:
    with Progress(None, f"Profiling {name}") as progress:
        return _Profiler(fitted, [name], progress).interval(check_level(level))[1]


def profile(fitted: Fitted, name: str, level: float, values: Any) -> Profile:
    with Progress(None, f"Profiling {name}") as progress:
        profiler = _Profiler(fitted, [name], progress)
        space = profiler.fitted.space
        (j,) = profiler.held
        ends, interval, is_open = profiler.interval(check_level(level))
        if values is None:
            # A little past each limit, and a few standard errors along an open side.
            error = np.sqrt(profiler.covariance[j, j])
            reach = space.to_z(ends)[:, j] - profiler.z[j]
            reach = np.where(is_open, np.clip(reach, -3 * error, 3 * error), 1.25 * reach)
            z = profiler.z[j] + np.outer(reach, np.linspace(0, 1, 11))
            z = np.unique(np.clip(z, space.limits[0][j], space.limits[1][j]))
        else:
            points = [fitted.groups.check_params({name: v}, "values", complete=False)[name] for v in np.ravel(values)]
            inside = np.clip(points, space.low[j], space.high[j])
            if ((inside != points) & (edges_of(fitted.groups)[j] != points)).any():
                raise ModelError(f"The values must lie inside the bounds of {name} that the fit had.")
            z = space.to_z(np.tile(inside[:, None], len(space.low)))[:, j]
        starts = profiler.start_at(z[:, None], np.tile(profiler.fitted.theta, (len(z), 1)))
        if values is not None:
            starts[:, j] = inside
        theta, llf, errors, _ = profiler.evaluate(starts)
    bse = float(np.sqrt(fitted.covariance.diagonal()[j]))
    return Profile(name, theta[:, j], llf, errors, profiler.top, float(fitted.theta[j]), bse, level, interval, is_open)


def level_set(fitted: Fitted, names: Sequence[str], level: float, rays: int) -> LevelSet:
    if isinstance(names, str) or len(set(names)) != 2 or len(names) != 2:
        raise ModelError(f"A level set takes the names of two parameters, not {names!r}. For one, use profile.")
    with Progress(None, "Tracing the level set") as progress:
        profiler = _Profiler(fitted, names, progress)
        held = profiler.held
        angles = np.linspace(0, 2 * np.pi, rays, endpoint=False)
        whiten = np.linalg.cholesky(profiler.covariance[np.ix_(held, held)])
        theta, is_open = profiler.crossings((whiten @ [np.cos(angles), np.sin(angles)]).T, _root(check_level(level), 2))
    return LevelSet((names[0], names[1]), level, fitted.theta[held], theta[:, held], is_open)
