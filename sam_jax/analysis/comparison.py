"""Comparing fits of the same data, with the Monte Carlo error of their differences."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sam_jax._types import Host
from sam_jax.errors import IncomparableError, ModelError, warn
from sam_jax.filters.paths.checks import FIRST_LAW, LOOSE
from sam_jax.fitting.estimate import Estimate
from sam_jax.models.latent import held_at_an_edge
from sam_jax.numerics.tolerances import ROUNDING, SIGNIFICANT, TIE_OF_MAXIMA
from sam_jax.report.tables import Shown, Table
from sam_jax.runtime.precision import in_float64


class LRTest(NamedTuple):
    """A likelihood-ratio test. `mc_se` is the Monte Carlo error of the statistic."""

    statistic: float
    df: int
    pvalue: float
    mc_se: float


def lr_test(restricted: Estimate, full: Estimate, *, boundary: int | None = None) -> LRTest:
    """Test a model against a larger one that contains it, by the chi-squared law.

    `boundary` is the number of parameters that the restricted model holds on the edge of the other's space. The law is
    then the mixture of Self and Liang (1987), which for one parameter halves the p-value. By default these are counted:
    τ against no noise, a negative binomial's k against Poisson counts, and the sd of a random effect against none.

    Args:
        restricted: the fit of the smaller model.
        full: the fit of the larger model, to the same data.
        boundary: the number of tested parameters that lie on an edge.

    Returns:
        An `LRTest`: the statistic, its degrees of freedom, the p-value and the statistic's Monte Carlo error.

    >>> model, data = sam.models.Logistic(), sam.datasets.us_population()
    >>> test = sam.lr_test(sam.fit(model, data, fixed={"c": 300.0}), sam.fit(model, data))
    >>> test.df, round(test.pvalue, 1)
    (1, 0.2)
    """
    from scipy.stats import chi2

    _require_comparable([restricted, full])
    df = full.df_model - restricted.df_model
    if df < 1:
        raise ModelError(
            f"The restricted fit estimates {restricted.df_model} parameters and the full one {full.df_model}. "
            "Pass the smaller model first, or use sam.compare for models that are not nested."
        )
    statistic = 2 * (full.llf - restricted.llf)
    error = _difference_error(restricted, full)
    if statistic < -SIGNIFICANT * error - TIE_OF_MAXIMA:
        raise ModelError(
            f"The restricted fit is better than the full one, by {-statistic / 2:.3g} in log-likelihood. Either the "
            "models are not nested, or the full fit missed its maximum: start it from the restricted estimate."
        )
    edge = _on_the_edge(restricted, full) if boundary is None else boundary
    if not isinstance(edge, int) or not 0 <= edge <= df:
        raise ModelError(
            f"boundary must be a whole number from 0 to the {df} parameters that are tested, not {edge!r}."
        )
    shown = 0.0 if edge and statistic <= error else statistic  # Both maxima then lie on the edge.
    tails = [chi2.sf(shown, k) if k else float(shown <= error + TIE_OF_MAXIMA) for k in range(df - edge, df + 1)]
    return LRTest(statistic, df, float(sum(math.comb(edge, k) * tail for k, tail in enumerate(tails)) / 2**edge), error)


def _on_the_edge(restricted: Estimate, full: Estimate) -> int:
    """How many of the full fit's free parameters the restricted one lacks, or holds, on an edge of their space."""
    lacking = held_at_an_edge(restricted.model, full.model)
    edges = full.model.parameters.edges
    return sum(
        name in lacking or restricted.fixed.get(copy, restricted.fixed.get(name)) == edges[name]
        for name in edges
        for copy in full._groups.copies_of(name)
        if copy not in full.fixed
    )


class Ranked(NamedTuple):
    """One fit in a comparison. `mc_se` is the Monte Carlo error of `delta_aic`."""

    name: str
    df_model: int
    llf: float
    aic: float
    bic: float
    delta_aic: float
    mc_se: float
    converged: bool


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison(Shown):
    """Fits in order of AIC, the best first."""

    rows: tuple[Ranked, ...]

    def to_frame(self) -> Any:
        """The comparison as a pandas table.

        Returns:
            A table with a row for each fit, and the best first.

        >>> result = sam.fit(sam.models.CIR(), sam.datasets.tbill())
        >>> list(sam.compare([result]).to_frame().index)
        ['CIR']
        """
        import pandas as pd

        return pd.DataFrame(self.rows).set_index("name").rename_axis("model")

    def _table(self) -> Table:
        cells = [
            [
                row.name + (" (not converged)" if not row.converged else ""),
                str(row.df_model),
                *(f"{value:.2f}" for value in (row.llf, row.aic, row.bic, row.delta_aic)),
                f"{row.mc_se:.1g}",
            ]
            for row in self.rows
        ]
        header = ["model", "parameters", "log-likelihood", "AIC", "BIC", "AIC - best", "MC error"]
        close = [row.name for row in self.rows[1:] if row.delta_aic < SIGNIFICANT * row.mc_se]
        notes = [f"Monte Carlo error could put {name} first. Fit again with a smaller mc_tol." for name in close]
        return Table("Comparison by AIC", [], header, cells, notes)


def compare(results: Iterable[Estimate] | Mapping[str, Estimate]) -> Comparison:
    """Rank fits of the same data by AIC.

    Args:
        results: a list of fits, or a dict from names to fits.

    Returns:
        A `Comparison`, with a row for each fit and the best first.

    >>> data = sam.datasets.us_population()
    >>> fits = [sam.fit(model, data) for model in (sam.models.GeometricBrownianMotion(), sam.models.Logistic())]
    >>> sam.compare(fits).rows[0].name
    'Logistic'
    """
    fits = list(results.values() if isinstance(results, Mapping) else results)
    _require_comparable(fits)
    names = list(map(str, results)) if isinstance(results, Mapping) else [fit.model.name for fit in fits]

    names = [f"{name} ({k + 1})" if names.count(name) > 1 else name for k, name in enumerate(names)]
    best = min(fits, key=lambda fit: fit.aic)
    rows = (
        Ranked(name, f.df_model, f.llf, f.aic, f.bic, f.aic - best.aic, _difference_error(f, best), f.converged)
        for name, f in zip(names, fits, strict=True)
    )
    return Comparison(tuple(sorted(rows, key=lambda row: row.aic)))


def _difference_error(first: Estimate, second: Estimate) -> float:
    """Of twice the difference of two log-likelihoods.

    Fits with one seed may share random numbers. That mostly makes their difference more precise,
    so the error for independent draws is on the safe side.
    """
    return (
        0.0
        if first is second
        else 2 * (math.hypot(first.llf_mc_se, second.llf_mc_se) + first.numerical_error + second.numerical_error)
    )


@in_float64
def _cells(fit: Estimate) -> tuple[tuple[Host, Host], Host]:
    """Each observed value and the time since the one before, and whether the likelihood is conditional on it."""
    seen = fit._observed
    values = seen.values.reshape(len(seen.values), -1)
    given = fit.model.first_law.given_cells(seen)
    row, column = np.nonzero(~np.isnan(values))
    steps = np.zeros(len(row))
    steps[1:] = np.diff(np.cumsum(seen.steps)[row]) * (np.diff(seen.series[row]) == 0)
    return (values[row, column], steps), given[row, column]


def _require_comparable(fits: Sequence[Estimate]) -> None:
    if not fits or not all(isinstance(fit, Estimate) and fit.nobs for fit in fits):
        raise ModelError("Pass results of sam.fit, each of a series that could be fitted.")
    if unknown := [fit.model.name for fit in fits if math.isnan(fit.llf)]:
        raise ModelError(f"The fit of {unknown[0]} has no log-likelihood. Read its warnings, or leave it out.")
    if loose := [fit.model.name for fit in fits if any(LOOSE in sentence for sentence in fit.warnings)]:
        raise IncomparableError(f"The llf of {loose[0]} is too rough to be compared. {LOOSE} {FIRST_LAW}")
    first, given = _cells(fits[0])
    for others, also_given in map(_cells, fits[1:]):
        for one, other, what in zip(first, others, ("values", "time steps"), strict=True):
            if one.shape != other.shape or not np.allclose(
                one, other, rtol=ROUNDING, atol=np.spacing(np.abs(one).sum())
            ):
                raise IncomparableError(
                    f"The fits are of different data: their {what} differ. Likelihoods can be compared only on "
                    "the same observations, in the same units."
                )
        if (given != also_given).any():
            raise IncomparableError(
                f"The likelihoods condition on different things: one is given {given.sum()} of the first values, and "
                f'the other {also_given.sum()}, or other ones. Use initial="diffuse" for every Latent model, which '
                "compares with no noise too. Give the states of every System first laws, so that all values count."
            )
    if len({fit._method.exact for fit in fits}) > 1:
        warn("Euler's approximate likelihood is being compared with an exact one. Use one method for all the fits.")
    if not all(fit.converged for fit in fits):
        warn("A fit did not converge, so its likelihood may be below its maximum. Read its warnings.")
