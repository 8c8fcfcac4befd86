"""The summary of a fit: some facts, a row for each parameter, and notes."""

import math
from collections.abc import Collection, Mapping

import numpy as np

from sam_jax.analysis.sandwiches import checked_lags
from sam_jax.data.clock import time_text
from sam_jax.data.origin import FIRST
from sam_jax.errors import some
from sam_jax.fitting.estimate import Estimate
from sam_jax.likelihoods.table import DESCRIPTIONS
from sam_jax.report.tables import Table, number

_THEOREM_3 = "Theorem 3's sandwich, B_n^-1 A_n B_n^-1 / N"
_LARGE_ERROR = 0.5  # From this share of the estimate on, a log-likelihood is often far from the parabola of Wald.


def table(
    fit: Estimate,
    bse: Mapping[str, float],
    kind: str,
    intervals: Mapping[str, tuple[float, float]],
    unbounded: Collection[str],
    check: str,
) -> Table:
    """`kind` says where `bse` is from, `unbounded` whose interval is not shown, and `check` what the checks found."""
    rows = []
    values = fit._values
    mc_se = fit._errors(fit._covariances["monte_carlo"])
    of_the_paper = fit.method == "sam"  # There the draws' error is large enough to be read beside the other.
    for name in _in_order_of_the_data(fit):
        limits = ["-", "-"] if name in unbounded else [number(end, bse[name]) for end in intervals[name]]
        errors = [f"{bse[name]:.4g}", f"{mc_se[name]:.{1 + 2 * of_the_paper}g}", *limits]
        rows.append([name, number(values[name], bse[name]), *(["fixed", "", "", ""] if name in fit.fixed else errors)])
    header = ["", "estimate", "std error", "MC error", "Wald 2.5%", "Wald 97.5%"]
    title = fit.model.name + (f": {fit.model.equation}" if fit.model.equation else "")
    notes = [*_profile_advice(values, bse, unbounded), *(f"Warning: {sentence}" for sentence in fit.warnings)]
    sources = ([("Std error", kind)] if kind else []) + ([("MC error", _THEOREM_3)] if of_the_paper else [])
    return Table(title, [*_facts(fit), *sources, ("Model check", check)] if fit.nobs else [], header, rows, notes)


def covariance_text(fit: Estimate, kind: str, maxlags: int | None) -> str:
    """What a summary says of a kind of covariance. The usual one needs no word, except beside the paper's."""
    return {
        "observed": "from the observed information, B_n^-1" if fit.method == "sam" else "",
        "robust": "Huber and White's sandwich" + (", clustered by series" if len(fit._observed.names) > 1 else ""),
        "hac": f"Newey and West's sandwich (HAC), with {checked_lags(fit._observed, maxlags)} lags",
        "monte_carlo": "the Monte Carlo error alone",
        "total": "the observed information and the Monte Carlo error together",
    }[kind]


def _in_order_of_the_data(fit: Estimate) -> list[str]:
    """The parameters, with the groups of `by=` as the data first name them."""
    every = fit._groups.param_bounds
    names = (
        f"{name}[{fit._levels[name][series]}]" if name in fit._levels else name
        for name in fit.model.param_names
        for series in (fit._observed.appearance if name in fit._levels else (0,))
    )
    return [name for name in dict.fromkeys([*names, *every]) if name in every]


def _profile_advice(values: Mapping[str, float], bse: Mapping[str, float], unbounded: Collection[str]) -> list[str]:
    wide = [name for name, value in values.items() if name not in unbounded and bse[name] > _LARGE_ERROR * abs(value)]
    if not wide:
        return []
    return [
        f"The standard error is large against the estimate for {some(len(wide), wide[0])}, so Wald's interval may be "
        f'far off. profile({wide[0]!r}) or conf_int(method="profile") gives a better one.'
    ]


def _facts(fit: Estimate) -> list[tuple[str, str]]:
    known = not math.isnan(fit.llf)
    facts = {
        "Data": _data(fit),
        "Time unit": fit._observed.unit,
        "Inputs": _inputs(fit),
        "Origin of t": "the first row of each series" if fit.origin == FIRST else fit.origin or "",
        **_of_the_model(fit),
        "Method": _method(fit),
        "Log-likelihood": _log_likelihood(fit) if known else "not available",
        "AIC, BIC": f"{fit.aic:.2f}, {fit.bic:.2f}" if known else "not available",
        "Converged": "yes" if fit.converged else "NO",
        "Second maximum": fit._rival,
    }
    return [(label, text) for label, text in facts.items() if text]


def _of_the_model(fit: Estimate) -> dict[str, str]:
    """With groups, for the first series."""
    own = fit._groups.individual.of_series(fit._observed.series[0])
    theta = fit._theta
    free = ~np.isin([*fit._values], [*fit.fixed])
    return fit.model.facts(theta[own], free[own], fit._observed)


def _data(fit: Estimate) -> str:
    seen = fit._observed
    times = seen.times if seen.stamps is None else seen.stamps
    count = len(seen.values)
    is_panel = len(seen.names) > 1
    has_columns = seen.values.ndim > 1
    text = f"{seen.name}: " if seen.name else ""
    if seen.counted is None:
        text += f"{fit.nobs:,} transitions"
    else:
        text += f"{count:,} {'rows' if has_columns else 'observations'}"
    if is_panel:
        text += f" in {len(seen.names):,} series"
    text += f", {time_text(times.min())} to {time_text(times.max())}"
    if seen.gaps:
        text += f", spanning {seen.gaps:,} missing value{'s' if seen.gaps > 1 else ''}"
    if seen.events:
        text += f"; {seen.events:,} rows are doses or other events, with no observation"
    if seen.counted is None or fit.nobs == count:
        return text
    if has_columns:
        return f"{text}; nobs is {fit.nobs:,}, without those that are empty or only determine first states"
    return f"{text}; nobs is {fit.nobs:,}, since llf is given the first{' of each series' if is_panel else ''}"


def _inputs(fit: Estimate) -> str:
    """Each input with its range, which shows how `t` was counted."""
    columns = fit._observed.columns
    return ", ".join(
        f"{name} from {np.nanmin(columns[name]):.6g} to {np.nanmax(columns[name]):.6g}" for name in fit.model.inputs
    )


def _method(fit: Estimate) -> str:
    *others, last = (DESCRIPTIONS.get(name, name) for name in fit.method.split("+"))
    method = " and ".join([*(other.partition(",")[0] for other in others), last])
    draws = f"{fit.draws:,.3g}" if fit.draws < 10 else f"{fit.draws:,.0f}"
    return method + (f", {draws} draws a transition" if fit.draws > 0 else "")


def _log_likelihood(fit: Estimate) -> str:
    sizes = (("MC", fit.llf_mc_se), ("numerical", fit.numerical_error))
    errors = [f"{kind} error {size:.1g}" for kind, size in sizes if size]
    return f"{fit.llf:.3f}" + (f" ({', '.join(errors)})" if errors else "")
