"""Public-domain series, ready for `fit`."""

from importlib import resources

import numpy as np

from sam_jax.data.series import Series

__all__ = ["nile", "tbill", "us_population"]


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


def _load(file: str, name: str) -> Series:
    with resources.files("sam_jax.data").joinpath(file).open() as text:
        times, values = np.loadtxt(text, delimiter=",", skiprows=1, unpack=True)
    return Series(values, times, time_unit="years", name=name, time_name="year")
