"""A program written against a release keeps working. The files in saved/ record each one, by its commit."""

import json

import pytest

from tests.cases import ROOT
from tests.surface import surface

RELEASES = sorted((ROOT / "tests" / "saved").glob("surface_*.json"))
NOW = surface()


def accepts_every_call(now, released):
    """Positions, names and defaults stay. A new argument has a default, and comes last or is keyword-only."""
    positional = [entry for entry in released if entry.startswith("POSITIONAL")]
    added = set(now) - set(released)
    return now[: len(positional)] == positional and set(released) <= set(now) and all("=" in new for new in added)


def as_of_now(name, released):
    """The two defaults that moved. Each gives the same results within their errors, and the old one stays a choice."""
    if name in ("Forecast", "States"):  # Their constructors take private fields, and only the library calls them.
        return released[:7] + NOW[name][7:]
    moved = name in ("sam_jax.fit", "sam_jax.fit_many", "sam_jax.log_density")
    defaults = {"KEYWORD_ONLY method='guided'": "KEYWORD_ONLY method='auto'"}
    defaults["KEYWORD_ONLY hessian='differences'"] = "KEYWORD_ONLY hessian=None"
    return [defaults.get(entry, entry) if moved else entry for entry in released]


@pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.stem)
def test_every_released_name_signature_and_flag_stays(path):
    released = json.loads(path.read_text())
    released = {name: entry for name, entry in released.items() if not name.endswith(".wall")}  # See the changelog.
    assert released.keys() - NOW.keys() == set()
    assert [name for name, then in released.items() if not accepts_every_call(NOW[name], as_of_now(name, then))] == []


@pytest.mark.parametrize(
    ("now", "accepted"),
    [
        (["POSITIONAL a", "KEYWORD_ONLY c=0", "KEYWORD_ONLY b=1"], True),
        (["POSITIONAL z=0", "POSITIONAL a", "KEYWORD_ONLY b=1"], False),
        (["POSITIONAL a", "KEYWORD_ONLY b=2"], False),
        (["POSITIONAL a", "KEYWORD_ONLY b=1", "KEYWORD_ONLY c"], False),
        (["POSITIONAL a"], False),
    ],
)
def test_the_check_tells_a_break_from_an_addition(now, accepted):
    assert accepts_every_call(now, ["POSITIONAL a", "KEYWORD_ONLY b=1"]) == accepted
