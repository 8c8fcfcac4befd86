"""The text of an option → numbers, intervals, lists and pairs."""

from collections.abc import Sequence

from sam_jax.errors import DataError, ModelError

CENSORED = "censored"  # The column of flags, unless --censored names another.


def listed(given: Sequence[str] | None) -> list[str]:
    return [name.strip() for names in given or () for name in names.split(",")]


def number(text: str, option: str) -> float:
    """A number or a fraction."""
    top, slash, bottom = text.partition("/")
    try:
        return float(top) / float(bottom) if slash else float(top)
    except (ValueError, ZeroDivisionError):
        raise DataError(f"{option} takes a number such as 0.25 or 1/252, not {text!r}.") from None


def interval(text: str, option: str) -> tuple[float, float]:
    ends = text.strip("()[] ").replace(":", ",").replace(",", " ").split()
    if len(ends) != 2:
        raise ModelError(f"{option} takes two ends, such as 0:inf, not {text!r}.")
    return number(ends[0], option), number(ends[1], option)


def pairs(given: Sequence[str] | None, option: str) -> dict[str, str]:
    """NAME=VALUE pairs. A comma starts a new one only if a = follows it."""
    settings: dict[str, str] = {}
    name = None
    for part in (part for text in given or () for part in text.split(",")):
        if "=" in part:
            name, value = map(str.strip, part.split("=", 1))
            if name in settings:
                raise ModelError(f"{option} gives {name!r} twice. Keep one.")
            settings[name] = value
        elif name is None:
            raise ModelError(f"{option} takes NAME=VALUE, not {part!r}.")
        else:
            settings[name] += f",{part}"
    return settings


def numbers_by_name(given: Sequence[str] | None, option: str) -> dict[str, float]:
    return {name: number(text, option) for name, text in pairs(given, option).items()}
