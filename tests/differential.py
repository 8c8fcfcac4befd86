"""Populations without noise in their dynamics, in NumPy alone: their paths, their data and their likelihood."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

import sam_jax as sam

HOURS = np.array([0, 0.5, 1, 2, 4, 6, 8, 12, 18, 24])
ORAL = "dG = -ka*G*dt; G += AMT; G(0) = 0; A(0) = 0"


class Family(NamedTuple):
    """The equations as text and again as functions. The first state takes any dose, and `mean` is what is seen."""

    text: str
    drift: object
    first: object
    mean: object
    params: dict
    random: list
    times: np.ndarray = HOURS


FAMILIES = {
    "bolus": Family(
        "dA = -CL/V*A*dt; A += AMT; A(0) = 0; m = A/V",
        lambda A, t, CL, V, **_: [-CL / V * A],
        lambda **_: [0],
        lambda A, V, **_: A / V,
        {"CL": 0.4, "V": 5},
        ["CL", "V"],
    ),
    "oral": Family(
        f"{ORAL}; dA = (ka*G - CL/V*A)*dt; m = A/V",
        lambda G, A, t, ka, CL, V, **_: [-ka * G, ka * G - CL / V * A],
        lambda **_: [0, 0],
        lambda G, A, V, **_: A / V,
        {"ka": 1.2, "CL": 0.4, "V": 5},
        ["CL", "V"],
    ),
    "two compartments": Family(
        "dA = (Q*(P/W - A/V) - CL/V*A)*dt; dP = Q*(A/V - P/W)*dt; A += AMT; A(0) = 0; P(0) = 0; m = A/V",
        lambda A, P, t, CL, V, Q, W, **_: [Q * (P / W - A / V) - CL / V * A, Q * (A / V - P / W)],
        lambda **_: [0, 0],
        lambda A, P, V, **_: A / V,
        {"CL": 0.8, "V": 3, "Q": 1.5, "W": 8},
        ["CL", "V"],
    ),
    "saturable": Family(
        f"{ORAL}; dA = (ka*G - Vmax*A/(Km*V + A))*dt; m = A/V",
        lambda G, A, t, ka, Vmax, Km, V, **_: [-ka * G, ka * G - Vmax * A / (Km * V + A)],
        lambda **_: [0, 0],
        lambda G, A, V, **_: A / V,
        {"ka": 1.2, "Vmax": 6, "Km": 6, "V": 5},
        ["Vmax"],
    ),
    "response": Family(
        "dA = -k*A*dt; dm = kout*(base/(1 + A/half) - m)*dt; A += AMT; A(0) = 0; m(0) = base",
        lambda A, m, t, k, kout, base, half, **_: [-k * A, kout * (base / (1 + A / half) - m)],
        lambda base, **_: [0, base],
        lambda A, m, **_: m,
        {"k": 0.25, "kout": 0.8, "base": 60, "half": 20},
        ["base"],
    ),
    "growth": Family(
        "dm = r*m*(1 - m/K)*dt; m(0) = first",
        lambda m, t, r, K, **_: [r * m * (1 - m / K)],
        lambda first, **_: [first],
        lambda m, **_: m,
        {"r": 0.5, "K": 100, "first": 8},
        ["K", "r"],
        np.arange(12.0),
    ),
    "epidemic": Family(
        "dS = -beta*S*m/1000*dt; dm = (beta*S/1000 - gamma)*m*dt; S(0) = 1000; m(0) = first",
        lambda S, m, t, beta, gamma, **_: [-beta * S * m / 1000, (beta * S / 1000 - gamma) * m],
        lambda first, **_: [1000, first],
        lambda S, m, **_: m,
        {"beta": 1.0, "gamma": 0.25, "first": 10},
        ["beta"],
        np.arange(0.0, 20, 1.5),
    ),
}

LAWS = {
    "Normal(m, tau*m)": ({"tau": 0.15}, lambda m, tau, **_: stats.norm(m, tau * m)),
    "LogNormal(m, tau)": ({"tau": 0.15}, lambda m, tau, **_: stats.lognorm(tau, scale=m)),
    "Normal(m, sqrt(a^2 + (tau*m)^2))": (
        {"a": 1, "tau": 0.1},
        lambda m, a, tau, **_: stats.norm(m, np.hypot(a, tau * m)),
    ),
    "Poisson(m)": ({}, lambda m, **_: stats.poisson(m)),
    "StudentT(m, tau*m, nu)": ({"tau": 0.12, "nu": 4}, lambda m, tau, nu, **_: stats.t(nu, m, tau * m)),
}


def means(family, p, substeps=40):
    """After the first row, by Runge and Kutta's classical method. The parameters broadcast, and the rows come last."""
    shape = np.broadcast(*p.values()).shape
    x = np.array([np.broadcast_to(one, shape) for one in family.first(**p)], float)
    x[0] += 100 * ("AMT" in family.text)
    rows = []
    for start, end in itertools.pairwise(family.times):
        h = (end - start) / substeps
        for t in start + h * np.arange(substeps):
            slopes = [0.0]
            for share in (0, 0.5, 0.5, 1):
                slopes.append(np.array(family.drift(*(x + share * h * slopes[-1]), t + share * h, **p)))
            x = x + h * np.tensordot([1, 2, 2, 1], slopes[1:], 1) / 6
        rows.append(family.mean(*x, **p))
    return np.stack(rows, axis=-1)


def individuals(family, params, scores):
    """The parameters at these normal scores of the effects, which are on the first axis."""
    own = {
        name: params[name] * np.exp(params[f"sd({name})"] * z) for name, z in zip(family.random, scores, strict=True)
    }
    return {name: value for name, value in params.items() if not name.startswith("sd(")} | own


def panel(family, law, params, subjects, rng, censored=0.0):
    """The arguments of a fit, and the values after the first row. Any that are `censored`, by share, are masked."""
    p = individuals(family, params, rng.normal(size=(len(family.random), subjects)))
    y = LAWS[law][1](means(family, p), **params).rvs(random_state=rng)
    times = np.tile(family.times, subjects)
    values = np.pad(1.0 * y, ((0, 0), (1, 0)), constant_values=np.nan).ravel()
    if censored:
        limit = np.quantile(y, censored, method="lower")
        values = np.where(values <= limit, f"<={limit}", values.astype(object))
        y = np.ma.array(np.maximum(y, limit), mask=y <= limit)
    table = pd.DataFrame({"id": np.cumsum(times == 0), "time": times, "AMT": 100.0 * (times == 0), "y": values})
    text = f"{family.text}; y ~ {law}"
    model = sam.System.from_equations(text, inputs=["AMT"] * ("AMT" in text), params=dict.fromkeys(p, (0, None)))
    data = sam.as_series(table, time="time", value=["y"], group="id")
    return {"model": model, "values": data, "random": family.random}, y


def log_likelihood(family, law, params, y, points=161):
    """By the trapezoidal rule, on one even grid of the effects for all subjects."""
    line = np.linspace(-6, 6, points)
    scores = np.array([*itertools.product(line, repeat=len(family.random))]).T
    with np.errstate(all="ignore"):
        given = LAWS[law][1](means(family, individuals(family, params, scores)), **params)
        density = given.logpmf if "Poisson" in law else given.logpdf
        limits = given.logcdf(np.ma.getdata(y).min()) if np.ma.is_masked(y) else 0.0
        logs = np.array([np.where(np.ma.getmask(one), limits, density(np.ma.getdata(one))).sum(axis=-1) for one in y])
    weights = (stats.norm.logpdf(scores) + np.log(line[1] - line[0])).sum(axis=0)
    return special.logsumexp(np.nan_to_num(logs, nan=-np.inf) + weights, axis=1).sum()
