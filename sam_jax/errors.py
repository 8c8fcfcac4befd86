"""The errors and warnings that users meet."""

import difflib
import os
import warnings
from collections.abc import Callable, Iterable
from typing import Any


class DataError(ValueError):
    """The series, its times or its file cannot be used as given."""


class ModelError(ValueError):
    """The model, its parameters or a setting of the estimator cannot be used as given."""


class IncomparableError(ModelError, DataError):
    """Two likelihoods are not of the same thing, through their models or through their data."""


class FitWarning(UserWarning):
    """A result needs care. The message gives the cause and the remedy."""


class DataWarning(UserWarning):
    """Data were read in a way that may not be what was meant. The message names the option that settles it."""


class ApproximationWarning(UserWarning):
    """A simulation came from a fine scheme, because the model has no exact sampler."""


def warn(message: str, category: type[Warning] = FitWarning) -> None:
    """Issue a warning that points at the caller's own line, however deep the library is."""
    import inspect

    package = os.path.dirname(__file__) + os.sep
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def unknown(what: str, name: object, valid: Iterable[str]) -> str:
    """The message for a name that is not among `valid`."""
    names = list(valid)
    close = difflib.get_close_matches(str(name), names, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return f"Unknown {what} {name!r}.{hint} The valid names are: {', '.join(names)}."


def some(count: int, first: str) -> str:
    """A number of transitions, by the name of the first."""
    return first if count == 1 else f"{first} and {count - 1} more"


NAMED = 3  # Warnings name so many rows or series of each kind.


def printable(text: str) -> str:
    """Text from a file, with any control characters spelt out so that a terminal does not obey them."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def refuse_rows(bad: Any, values: Any, where: Callable[[int], str], fault: str, remedy: str) -> None:
    """Raise a `DataError` that shows the first of the bad values, if there are any. `where` names a row."""
    if (rows := bad.nonzero()[0]).size:
        raise DataError(f"{fault}: {values[rows[0]]:g} in {some(rows.size, where(rows[0]))}. {remedy}")
