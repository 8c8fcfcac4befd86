"""The reference series, fits and densities. reference/README.md says where they come from."""

import json
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "tests" / "reference"
PUBLIC = ROOT.parent / "shared" / "public"
FITS = json.loads((REFERENCE / "fits.json").read_text())
LONG_STEPS = json.loads((REFERENCE / "long_steps.json").read_text())
INPUTS = json.loads((REFERENCE / "inputs.json").read_text())
LATENT = json.loads((REFERENCE / "latent.json").read_text())
NOISY_SWEEP = json.loads((REFERENCE / "noisy_sweep.json").read_text())
HIDDEN = json.loads((REFERENCE / "hidden.json").read_text())
RANDOM_EFFECTS = json.loads((REFERENCE / "random_effects.json").read_text())
SYSTEMS = json.loads((REFERENCE / "systems.json").read_text())
FIELD = json.loads((REFERENCE / "field.json").read_text())
YIELDS = json.loads((REFERENCE / "yields.json").read_text())
DENSITIES = json.loads((REFERENCE / "densities.json").read_text())

PAPER = {"delta": 0.1, "c": 1000.0, "sigma": 0.1}
PAPER_BOX = {"delta": (0.03, 0.18), "c": (850.0, 1200.0), "sigma": (0.09, 0.12)}


def public(name):
    """A third-party file, which is not part of the repository."""
    if not (PUBLIC / name).exists():
        import pytest

        pytest.skip(f"{name} is not here")
    return PUBLIC / name


def series(case):
    """The values and times of a reference case."""
    name = Path((FITS | LONG_STEPS)[case]["file"]).name
    if name == "fedfunds_monthly.csv":
        rows = np.loadtxt(public(name), str, delimiter=",", skiprows=1)
        if "annual" in case:
            return rows[::12, 1].astype(float), np.arange(len(rows[::12]))
        if "full" not in case:
            rows = rows[(rows[:, 0] >= "1963") & (rows[:, 0] < "1999")]
        return rows[:, 1].astype(float) / 100, np.arange(len(rows)) / 12
    path = {
        "wildebeest_serengeti.csv": lambda: public(name),
        "us_population.csv": lambda: ROOT / "sam_jax" / "data" / name,
        "tbill.csv": lambda: ROOT / "sam_jax" / "data" / name,
    }.get(name, lambda: REFERENCE / name)()
    times, values = np.genfromtxt(path, delimiter=",", skip_header=1, usecols=(0, 1), unpack=True)
    return values, times


def fault(name):
    """A synthetic file that once went wrong."""
    return ROOT / "tests" / "faults" / name


def hidden(case):
    """The model, the panel and the fixed values of a case of hidden.json."""
    import sam_jax as sam

    truth = HIDDEN[case]
    positive = {name: (0, None) for name in truth["params"] if name != "tau"}
    model = sam.Diffusion.from_formula(
        truth["drift"], truth["diffusion"], params=positive, inputs=truth["inputs"], state="v"
    )
    fixed = {"v0": 0} if truth.get("initial") == 0 else {}
    if truth["noise"]:
        model = sam.Latent(model, sam.noise.Normal(), "estimate" if fixed else "diffuse")
    return model, sam.read_series(REFERENCE / truth["file"], value="value", group="subject"), fixed


def field_panel(name):
    """The series of a case of field.json."""
    import sam_jax as sam

    return sam.read_series(REFERENCE / FIELD[name]["file"], value="DV", time="TIME", group="ID")


def noisy_case(number):
    """A series of noisy_sweep.json, as arguments of fit."""
    import sam_jax as sam

    case = NOISY_SWEEP[number]
    model = sam.Latent(getattr(sam.models, case["model"])(), getattr(sam.noise, case["noise"])())
    return {"model": model, "values": np.array(case["values"], float), "times": np.array(case["times"])}


def named_case(name):
    """A case of random_effects.json or of systems.json, as arguments of fit."""
    import pandas as pd

    import sam_jax as sam

    case = (RANDOM_EFFECTS | SYSTEMS)[name]
    table = pd.read_csv(public(Path(case["file"]).name) if "public" in case["file"] else REFERENCE / case["file"])
    table[case["time"]] *= case.get("time_scale", 1)
    if "equations" in case:
        options = {key: case[key] for key in ("inputs", "interpolate", "initial") if key in case}
        intervals = dict.fromkeys(case["positive"], (0, None)) | case.get("between", {})
        model = sam.System.from_equations(case["equations"], params=intervals, **options)
        values = sam.as_series(table, value=model.observed, time=case["time"], group=case["group"])
        return {"model": model, "values": values, "random": case.get("random"), "fixed": case.get("fixed")}
    if "model" in case:
        model = getattr(sam.models, case["model"])()
    else:
        positive = {name: (0, None) for name in case["positive"] if name != "v"}
        model = sam.Diffusion.from_formula(case["drift"], case["diffusion"], (0, None), params=positive)
    model = sam.Latent(model, getattr(sam.noise, case["noise"])()) if case["noise"] else model
    values = sam.as_series(table, value=case["value"], time=case["time"], group=case["group"])
    return {"model": model, "values": values, "random": case["random"]}


def latent_case(name):
    """The model and the series of a case of latent.json."""
    import jax

    import sam_jax as sam

    case = LATENT[name]
    file, options = case["file"].removeprefix("../public/"), {}
    if case["noise"] == "volatility":
        noise = sam.noise.Noise(lambda y, v, p: jax.scipy.stats.norm.logpdf(y, 0, jax.numpy.exp(v / 2)))
    else:
        noise = getattr(sam.noise, case["noise"])(*["chromosomes"] * (case["noise"] == "Binomial"))
    model = sam.Latent(getattr(sam.models, case["model"])(), noise, case["initial"])
    if name.startswith("panaxia"):
        options = {"value": "medionigra", "time": "generation", "until": 28 if name.endswith("28") else None}
    if name == "nile":
        return model, sam.datasets.nile()
    return model, sam.read_series(REFERENCE / file if file == case["file"] else public(file), **options)


TRUTHS = FITS | LONG_STEPS | INPUTS | LATENT | HIDDEN | RANDOM_EFFECTS | SYSTEMS | FIELD
"""Every reference fit that has an estimate, by name."""


def arguments(name):
    """Any case of `TRUTHS`, as arguments of fit."""
    import sam_jax as sam

    case = TRUTHS[name]
    if name in RANDOM_EFFECTS | SYSTEMS:
        return named_case(name) | ({"first_value": "independent"} if case.get("random") else {})
    if name in LATENT:
        model, values = latent_case(name)
        return {"model": model, "values": values, "fixed": case.get("fixed")}
    if name == "censored":
        model = sam.Latent(sam.models.OrnsteinUhlenbeck(), sam.noise.Normal(censored="censored"), "stationary")
        return {"model": model, "values": sam.read_series(REFERENCE / case["file"], value="value")}
    if name in HIDDEN:
        return dict(zip(("model", "values", "fixed"), hidden(name), strict=True))
    if name in INPUTS:
        model = sam.Diffusion.from_formula(case["drift"], case["diffusion"], (0, None), inputs=case["inputs"])
        return {"model": model, "values": sam.read_series(REFERENCE / case["file"], value="value")}
    if "equations" in case:
        model = sam.System.from_equations(
            case["equations"], inputs=case.get("inputs", ()), params=dict.fromkeys(case["positive"], (0, None))
        )
    elif "drift" in case:
        model = sam.Diffusion.from_formula(case["drift"], case["diffusion"])
    else:
        model = getattr(sam.models, case["model"])()
    if name in FIELD:
        return {"model": model, "values": field_panel(name), "random": case["random"]}
    values, times = series(name)
    return {"model": model, "values": values, "times": times}
