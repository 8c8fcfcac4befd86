"""Random linear systems and random mixed panels, fitted with no start. A right fit reaches the llf of the truth."""

import argparse
import time
import warnings

import numpy as np

import sam_jax as sam
from benchmarks.common import FIRST_SEED, hardware, show

# The equations, and for each parameter its size and the powers of a rate and of a scale in its unit.
SYSTEMS = [
    (
        "dx = u*dt; du = -(k*x + c*u)*dt + s*dB; y ~ Normal(m + x, tau)",
        "k 1 2 0, c .4 1 0, s 1 1.5 1, m 5 0 1, tau .3 0 1",
    ),
    ("dx = u*dt; du = -b*u*dt + s*dB; y ~ Normal(x, tau)", "b 1 1 0, s 1 1.5 1, tau .3 0 1"),
    (
        "dx = (a*(m - x) + b*(z - n))*dt + s*dB1; dz = c*(n - z)*dt + r*dB1 + q*dB2",
        "a 1 1 0, m 3 0 1, b .5 1 0, n 2 0 1, s 1 .5 1, c .5 1 0, r .3 .5 1, q 1 .5 1",
    ),
    (
        "dg = -ka*g*dt; dc = (ka*g*f - ke*c)*dt + s*dB; g += dose; g(0) = 0; c(0) = 0; y ~ Normal(c, tau)",
        "ka 2 1 0, f 5 0 1, ke .3 1 0, s .2 .5 1, tau .2 0 1",
    ),
    (
        "dw = (a*(r - w) - b*w)*dt + s*dB; dr = (c*(w - r) + f*dose)*dt; y ~ Normal(r, tau)",
        "a .3 1 0, b .1 1 0, s .3 .5 1, c 2 1 0, f 10 1 1, tau .1 0 1",
    ),
    ("dx = -k*x*dt + s*dB1; dz = q*dB2; y ~ LogNormal(exp(x + z), tau)", "k 1 1 0, s .3 .5 0, q .05 .5 0, tau .1 0 0"),
]
PANELS = [
    (sam.models.OrnsteinUhlenbeck(), {"kappa": 0.5, "mu": 3.0, "sigma": 0.5}, 1.0),
    (sam.models.CIR(), {"kappa": 0.5, "mu": 3.0, "sigma": 0.3}, 2.0),
    (sam.models.Gompertz(), {"delta": 0.4, "c": 50.0, "sigma": 0.15}, 10.0),
    (sam.models.GeometricBrownianMotion(), {"mu": 0.1, "sigma": 0.2}, 1.0),
    (sam.models.Logistic(), {"delta": 0.5, "c": 100.0, "sigma": 0.15}, 20.0),
    (sam.Latent(sam.models.BrownianMotion(), sam.noise.Normal()), {"mu": 1.0, "sigma": 0.7, "tau": 0.4}, 0.0),
    # Short series near their level, where a slow reversion can stand in for the effects.
    (
        sam.Latent(sam.models.Gompertz(), sam.noise.LogNormal()),
        {"delta": 0.8, "c": 200, "sigma": 0.2, "tau": 0.15},
        150,
    ),
    (sam.models.OrnsteinUhlenbeck(), {"kappa": 1.0, "mu": 1.0, "sigma": 0.2}, 1.0),
]


def system_case(seed: int) -> tuple[dict, dict]:
    """Units of time and of the values range over six orders of magnitude. In every other round no interval is given."""
    rng, (lines, sizes) = np.random.default_rng(seed), SYSTEMS[seed % len(SYSTEMS)]
    units, rows = 10 ** rng.uniform(-3, 3, 2), int(rng.integers(60, 300))
    entries = {name: np.array(numbers, float) for name, *numbers in map(str.split, sizes.split(","))}
    truth = {name: one[0] * np.prod(units ** one[1:]) * rng.lognormal(0, 0.4) for name, one in entries.items()}
    inputs = {"dose": 1.0 * (rng.random(rows) < 0.1)} if "dose" in lines else {}
    positive = dict.fromkeys(truth, (0, None)) if seed // len(SYSTEMS) % 2 else {}
    model = sam.System.from_equations(lines, inputs=[*inputs], params=positive)
    times = np.cumsum(rng.uniform(0.1, 1, rows)) / units[0]
    values = sam.simulate(model, truth, np.zeros(2), times, inputs=inputs, seed=seed)
    values[rng.random(values.shape) < 0.05] = np.nan
    return {"model": model, "values": values, "times": times, "inputs": inputs}, truth


def panel_case(seed: int, families: list = PANELS) -> tuple[dict, dict]:
    rng, (model, p, v0) = np.random.default_rng(seed), families[seed % len(families)]
    random = rng.choice([*p], rng.integers(1, 3), replace=False).tolist()
    truth = {name: value * rng.lognormal(0, 0.3) for name, value in p.items()}
    truth |= {f"sd({name})": rng.uniform(0.05, 0.5) for name in random}
    times = np.cumsum(rng.uniform(0.3, 1.5, rng.integers(5, 15)))
    values = sam.simulate(model, truth, v0, times, paths=int(rng.integers(8, 60)), seed=seed)
    return {"model": model, "values": [*values], "times": times, "random": random}, truth


def sweep(make, seeds: range) -> list:
    gains, seconds, converged = [], [], 0
    for seed in seeds:
        (arguments, truth), start = make(seed), time.perf_counter()
        result = sam.fit(**arguments)
        seconds.append(time.perf_counter() - start)
        unlinked = {"first_value": "independent"} if "random" in arguments else {}
        gains.append(result.llf - sam.fit(**arguments, **unlinked, fixed=truth).llf)
        converged += result.converged
        if not (gains[-1] > -0.02 and result.converged and seconds[-1] < 15):
            print(make.__name__, seed, f"gain {gains[-1]:.3g}, {seconds[-1]:.1f} s", *result.warnings, flush=True)
    return [
        make.__name__,
        len(seeds),
        converged,
        int(np.sum(np.array(gains) > -0.02)),
        np.median(seconds),
        max(seconds),
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=["systems", "panels"])
    parser.add_argument("--first", type=int, default=FIRST_SEED)
    parser.add_argument("--count", type=int, default=120)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    makers, seeds = {"systems": system_case, "panels": panel_case}, range(given.first, given.first + given.count)
    header = ["kind", "fits", "converged", "reach the truth's llf", "median, s", "slowest, s (it may compile)"]
    show(hardware(), header, [sweep(makers[kind], seeds) for kind in given.kinds])
