"""Public-domain and simulated series, ready for `fit`."""

from importlib import resources

import numpy as np

from sam_jax.data.series import Series

__all__ = ["logistic_paper", "nile", "tbill", "us_population"]


def us_population() -> Series:
    """The US census population in millions, every ten years from 1790 to 1970.

    Collected by the US Census Bureau; the figures are those of R's `datasets::uspop`.

    Returns:
        The series, with its years.

    >>> len(sam.datasets.us_population())
    19
    """
    return _load("us_population.csv", "US population, millions")


def tbill() -> Series:
    """The US 3-month Treasury bill rate in percent, quarterly from 1959 to 2009.

    Collected by the Federal Reserve (FRED); the figures are those of statsmodels' `macrodata`.

    Returns:
        The series, with its times in years.

    >>> len(sam.datasets.tbill())
    203
    """
    return _load("tbill.csv", "3-month Treasury bill rate, %")


def nile() -> Series:
    """The yearly flow of the Nile at Aswan, in 10⁸ m³, from 1871 to 1970.

    From Cobb (1978); the figures are those of statsmodels' `nile`.

    Returns:
        The series, with its years.

    >>> len(sam.datasets.nile())
    100
    """
    return _load("nile.csv", "flow of the Nile")


def logistic_paper() -> Series:
    """A simulated series in the setting of Beskos, Papaspiliopoulos and Roberts (2009).

    It follows the logistic model with δ = 0.1, c = 1000 and σ = 0.1, from 700, for 1000 steps of one unit of time.

    Returns:
        The series, with its times.

    >>> len(sam.datasets.logistic_paper())
    1001
    """
    return _load("logistic_paper.csv", "simulated population", dated=False)


def _load(file: str, name: str, dated: bool = True) -> Series:
    with resources.files("sam_jax.data").joinpath(file).open() as text:
        times, values = np.loadtxt(text, delimiter=",", skiprows=1, unpack=True)
    clock = {"time_unit": "years", "time_name": "year"} if dated else {}
    return Series(values, times, name=name, **clock)  # type: ignore[arg-type]
