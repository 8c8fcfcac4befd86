"""Which filter a problem gets: the first whose error, measured at the pilot, is within the tolerance."""

import itertools
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from sam_jax._types import Host
from sam_jax.data.observations import Observations, Transitions
from sam_jax.data.segments import Segments
from sam_jax.densities.spectral.domain import Edge, Unmeshable
from sam_jax.densities.spectral.subdomain import SIZES
from sam_jax.densities.splitting import Splitting
from sam_jax.densities.stepped import FEWEST_STEPS, LARGEST, Joint
from sam_jax.densities.stepping import STAGES
from sam_jax.errors import ModelError
from sam_jax.filters import local
from sam_jax.filters.initial import initial_windows, no_stationary_law
from sam_jax.filters.kalman import KalmanFilter, is_linear
from sam_jax.filters.mesh import Grid, MeshFilter
from sam_jax.filters.routes import Route
from sam_jax.filters.timeline import Timeline, Window, lay_out
from sam_jax.filters.windows import DROP, FINER_DROP, is_log_concave, reach, windows
from sam_jax.models.base import named_params, with_inputs
from sam_jax.models.gaussian import gaussian_scale, linear
from sam_jax.models.latent import V0, Latent
from sam_jax.models.noise import GaussianLaw, Noise
from sam_jax.numerics.quadrature import from_line, to_line
from sam_jax.runtime.devices import DeviceGroup

_KALMAN_LEVELS = 6  # The levels of quadrature in time that Kalman's filter may try.
_MESH_LEVELS = 3  # The levels of refinement that a mesh may try.

_FEWEST_ELEMENTS = 9  # Each size of mesh must compile, so a short series uses none smaller than this.
_LONG = 3000  # From so many times on, a smaller mesh repays its compiling.

_CHEAP_LEVEL = 2
"""Where densities have a closed form, fewer local nodes than this level has save too little."""

_SPARE = 0.55
"""The demand for elements is made for a point mass. The filter's laws are smoother, and this share of it serves."""

_ONE_SIDED = 4.0
"""A path that is held at one end only goes as far as a bridge over this many times its step."""

_FIRST_WIDTHS = 3.0
"""A diffuse first state may lie this many widths from its observation's centre, and more at each level."""

_UNKNOWN = 1e200
"""The variance of a state of which nothing is known."""

_ROUGH = 5e-5
"""With more jitter than this, no difference of scores gives the curvature to 1%."""

_HOPELESS = 1.0
"""A filter with a larger error is not refined, unless no other does better."""


class Problem:
    """One set of observations, and the routes that may serve it."""

    def __init__(self, model: Latent, seen: Observations, devices: DeviceGroup) -> None:
        self.model, self._devices, (self.line, self.layout) = model, devices, lay_out(model, seen)
        self._count, self._own = len(self.line.fresh), len(model.dynamics.param_names)

    @cached_property
    def _segments(self) -> Segments:
        """The steps. A problem without one gets those that its series would begin with."""
        moving = ~self.line.fresh if not self.line.fresh.all() else self.line.fresh
        length, inputs, pace = (np.asarray(part)[..., 0, moving] for part in self.line.steps)
        return Segments(np.arange(len(length)), length, pace, dict(zip(self.model.inputs, inputs, strict=True)))

    @cached_property
    def _varies(self) -> bool:
        return self.model._timed or any(np.ptp(own) > 0 for own in self._segments.values.values())

    def _with_windows(self, theta: Host, drop: float) -> tuple[Timeline, Window]:
        found = windows(self.model, theta, self.line, drop)
        kept = None if isinstance(self.model.noise, GaussianLaw) else found
        return self.line._replace(
            window=kept, initial=initial_windows(self.model, theta, self.line, found, drop)
        ), found

    def kalman(self, theta: Host, level: int) -> Route:
        model = self.model
        if model.initial == "stationary" and (scale := gaussian_scale(model.dynamics)):
            p = with_inputs(model, named_params(model, theta), self.line.steps.inputs[:, 0, self.line.fresh])
            if not np.all(np.asarray(linear(model.dynamics, scale, p).kappa) > 0):
                raise no_stationary_law(model, "it does not revert to a mean")

        def finer(theta: Host) -> Route | None:
            return self.kalman(theta, level + 1) if model._timed else None

        return Route(
            KalmanFilter(level),
            model,
            self.line,
            self.layout,
            self._devices,
            0.2 + self._count * 4**level / 2000,
            finer,
        )

    def local(self, theta: Host, level: int) -> Route:
        method, line = local.LocalFilter(level), self._with_windows(theta, FINER_DROP if level else DROP)[0]
        cost = self._count * (0.05 + method.points(self.model) / 2000)
        return Route(
            method, self.model, line, self.layout, self._devices, cost, lambda theta: self.local(theta, level + 1)
        )

    def _range(self, theta: Host, found: Window, level: int) -> tuple[Host, float]:
        """The states that the filter's means span, and the variance of its laws as a time of the diffusion."""
        model, space, line = self.model, self.model.dynamics.state_space, self.line
        z = np.clip(to_line(found.centre, space, np), *reach(space))
        slope, p = from_line(z, space, np)[1], with_inputs(model, named_params(model, theta), line.steps.inputs[:, 0])
        with np.errstate(all="ignore"):
            rate = np.nan_to_num((np.asarray(model.diffusion(found.centre, p)) / slope) ** 2, nan=1.0)
            noise = np.where(line.seen.any(axis=0), (found.width / slope) ** 2, np.inf)
        walk = np.where(line.fresh, np.inf, rate * line.steps.length[0])
        ahead, back = _random_walk(z, noise, walk), _random_walk(z[::-1], noise[::-1], np.roll(walk, -1)[::-1])[:, ::-1]
        precision = 1 / ahead[1] + 1 / back[1]
        means = [(ahead[0] / ahead[1] + back[0] / back[1]) / precision]
        if model.initial == "diffuse":
            means += [(z + side * (_FIRST_WIDTHS + level) * np.sqrt(noise))[line.fresh] for side in (-1, 1)]
        states = from_line(np.clip(np.concatenate(means), *reach(space)), space, np)[0]
        states = np.append(states, [theta[model.param_names.index(V0)]] if model.initial == "estimate" else [])
        return np.array([states.min(), states.max()]), float(np.quantile(2 / precision / rate, 0.9))

    def mesh(self, theta: Host, level: int, beyond: int = 0, stepped: bool = False) -> Route | None:
        """With more elements than `beyond`, if that is given, as a check."""
        line, found = self._with_windows(theta, FINER_DROP if beyond else DROP)
        (states, memory), segments, own = self._range(theta, found, level), self._segments, theta[: self._own]
        spans = np.array([segments.length.min(), _ONE_SIDED * (segments.length.max() + memory)])
        joint = Joint.of(self.model.dynamics, own, np.arange(2), Transitions(states, states, spans), segments, level)
        if not (beyond or _SPARE * joint.demand <= LARGEST):
            return None
        joint = joint.sized(
            max(_SPARE * joint.demand, beyond + 1, _FEWEST_ELEMENTS if self._count < _LONG else SIZES[1])
        )
        subdomain, count = joint.first, FEWEST_STEPS * 2 ** (level + 1) if stepped else 0
        domain, elements = subdomain.cells.domain, subdomain.cells.elements
        lower, upper = (side.edge == Edge.LAYER for side in domain.sides)
        absorbing = any(
            side.edge != Edge.CUT and not end.reflects
            for side, end in zip(domain.sides, subdomain.scan.ends, strict=True)
        )
        method = MeshFilter(domain.coordinate.space, (lower, upper), absorbing, stepped, bool(beyond))
        mesh = subdomain.cells.mesh([end.reflects for end in subdomain.scan.ends], segments.length.max())
        grid = Grid(
            mesh, subdomain.cells.edges, np.array(domain.coordinate[1:], float), subdomain.pilot[self._own :], count
        )
        cost = (elements / 4) ** 2.2 + self._count * elements * (0.01 + 0.012 * STAGES * count)

        def finer(theta: Host) -> Route | None:
            return self.mesh(theta, level + 1, elements, stepped)

        def staleness(theta: Host) -> float:
            return joint.staleness(theta[: self._own])

        return Route(method, self.model, line, self.layout, self._devices, cost, finer, grid, staleness, not stepped)

    def _ladders(self, theta: Host, meshes_first: bool) -> list[Iterator[Route | None]]:
        """Each filter's routes, from the coarsest. LocalFilter nodes are first where they are cheap, or a mesh is dear."""
        if is_linear(self.model) and not meshes_first:
            return [(self.kalman(theta, level) for level in range(_KALMAN_LEVELS if self.model._timed else 1))]
        cheap = not isinstance(local.LocalFilter().formula(self.model), Splitting)
        nodes = (self.local(theta, level) for level in range(_CHEAP_LEVEL * cheap, local.TOP + 1))
        stepped = (self.mesh(theta, level, stepped=True) for level in range(_MESH_LEVELS))
        # A sum over modes cancels under a strong drift, which steps in time then follow.
        meshes = [stepped] if self._varies else [(self.mesh(theta, level) for level in range(_MESH_LEVELS)), stepped]
        # LocalFilter nodes could miss a second peak that a user's noise makes.
        if (
            meshes_first
            or not (self._varies or cheap)
            or (isinstance(self.model.noise, Noise) and not is_log_concave(self.model, theta, self.line))
        ):
            return [meshes[0], nodes, *meshes[1:]]
        return [nodes, *meshes]

    def choose(self, theta: Host, tolerance: float, meshes_first: bool, scores: bool) -> Route:
        """With `scores`, the first route is tried with them, since it is as a rule the one that a fit goes on with."""
        tried: list[tuple[float, Route]] = []
        moving, obstacle = scores, None
        ladders = [itertools.takewhile(bool, own) for own in self._ladders(theta, meshes_first)]
        # A ladder is left when it fails outright. If all do, each gets one more chance.
        for routes in ladders + ladders:
            if routes is ladders[0] and tried and min(error for error, _ in tried) < _HOPELESS:
                break
            try:
                for route in routes:
                    assert route is not None
                    error, scores = route.trial(theta, scores), False
                    if error is None:
                        break
                    tried.append((error, route))
                    if tried[-1][0] <= tolerance and not (moving and route.jitter(theta) > _ROUGH):
                        return route
                    if not tried[-1][0] < _HOPELESS:
                        break
            except Unmeshable as error:
                obstacle = error
        if not tried:
            raise obstacle or ModelError(
                "At these parameters no filter can follow the hidden state: an observation is far too unlikely, the "
                "drift is very strong next to a boundary, or the model is not finite near the data. Check for an "
                "outlier, and the unit of time, or pass a start with more noise."
            )
        return min(tried, key=lambda pair: pair[0])[1]


def _random_walk(z: Host, noise: Host, walk: Host) -> Host:
    """The means and variances of Kalman's filter for a random walk, which forgets all where its step is infinite."""
    found, mean, variance = [], 0.0, _UNKNOWN
    for value, noisiness, step in zip(z.tolist(), noise.tolist(), walk.tolist(), strict=True):
        variance = min(variance + step, _UNKNOWN)
        share = variance / (variance + noisiness)
        mean, variance = mean + share * (value - mean), 1 / (1 / variance + 1 / noisiness)
        found.append((mean, variance))
    return np.array(found).T
