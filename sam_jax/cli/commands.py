"""What each subcommand of `sam-jax` does with its arguments."""

import contextlib
import importlib.util
import io
import json
import os
import re
import sys
from argparse import Namespace
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import sam_jax as sam
from sam_jax.cli.models import finished, groups, input_columns, one_model, own_model
from sam_jax.cli.options import interval, listed, number, numbers_by_name, pairs
from sam_jax.data.files.access import write_atomically
from sam_jax.errors import DataError, ModelError, warn
from sam_jax.models.base import Model
from sam_jax.models.catalogue import CATALOGUE, by_name
from sam_jax.models.saved import has_functions
from sam_jax.report.tables import Table
from sam_jax.results.storage import strict
from sam_jax.simulation.runs import is_exact

Say = Callable[[str], None]

_MAX_SIMULATED = 20_000_000


def run(arguments: Namespace, say: Say) -> int:
    """Run a subcommand. `say` writes a line to standard error."""
    if arguments.command == "models":
        return _models()
    place = os.environ.get("SAM_JAX_CACHE")
    if not arguments.no_cache and place not in ("0", "off"):
        try:
            sam.enable_compilation_cache(place or None)
        except DataError as error:
            warn(f"{error} Set SAM_JAX_CACHE to one, or to off. Going on without it.")
    return {"fit": _fit, "compare": _compare, "simulate": _simulate}[arguments.command](arguments, say)


def _fit(arguments: Namespace, say: Say) -> int:
    model = one_model(arguments)
    _check_outputs([arguments.file], [arguments.output, arguments.plot])
    kind = Path(arguments.plot or ".png").suffix[1:].lower()
    if arguments.plot and kind not in ("png", "pdf", "svg"):
        raise DataError("The name after --plot must end in .png, .pdf or .svg.")
    if arguments.plot and importlib.util.find_spec("matplotlib") is None:
        raise DataError('--plot needs matplotlib. Install it, or the "plot" extra of sam-jax.')
    options = {
        "start": numbers_by_name(arguments.start, "--start"),
        "fixed": numbers_by_name(arguments.fix, "--fix"),
        "bounds": {name: interval(text, "--bounds") for name, text in pairs(arguments.bounds, "--bounds").items()},
        **_fit_options(arguments),
    }
    result = sam.fit(model, _read(arguments.file, [model], arguments, say), **options)
    if arguments.output:
        result.save(arguments.output)
    print(result.to_json().rstrip() if arguments.json else result.summary())
    if arguments.plot:
        result.plot().savefig(picture := io.BytesIO(), format=kind, dpi=150)
        write_atomically(arguments.plot, picture.getvalue())
    return 0 if result.converged else 1


def _compare(arguments: Namespace, say: Say) -> int:
    _check_outputs(arguments.files, [arguments.output])
    models = [finished(model, arguments) for model in [*map(by_name, listed(arguments.model)), *own_model(arguments)]]
    results: Any
    if not models:
        if len(arguments.files) == 1:
            raise ModelError("Name the models with --model, or pass several saved results.")
        results = {file: sam.load(file) for file in arguments.files}
    elif len(arguments.files) > 1:
        raise DataError("With --model, compare takes one data file. Separate several models with commas.")
    else:
        options = _fit_options(arguments)
        series = _read(arguments.files[0], models, arguments, say)
        results = [sam.fit(model, series, **options) for model in models]
    comparison = sam.compare(results)
    text = json.dumps([strict(row._asdict()) for row in comparison.rows], indent=2)
    if arguments.output:
        write_atomically(arguments.output, f"{text}\n".encode())
    print(text if arguments.json else comparison.summary())
    return 0 if all(row.converged for row in comparison.rows) else 1


def _simulate(arguments: Namespace, say: Say) -> int:
    _check_outputs([arguments.result], [arguments.output])
    params = numbers_by_name(arguments.params, "--params")
    inputs = numbers_by_name(arguments.inputs, "--inputs")
    if arguments.result is None:
        model = one_model(arguments)
    else:
        saved = sam.load(arguments.result)
        model = saved.model
        params = saved.params | params
        if saved._levels:
            raise ModelError("--result takes no fit with --by. Give the model, and one group's values with --params.")
        if not has_functions(model) or arguments.model or arguments.drift:
            raise ModelError("--result takes a fit of a built-in model or of formulas, and no --model or --drift.")
    dt = number(arguments.dt, "--dt")
    count = 1 if arguments.paths is None else arguments.paths
    if not 0 < dt < np.inf or arguments.steps < 1 or count * arguments.steps > _MAX_SIMULATED:
        raise DataError(f"--dt and --steps must be positive, with at most {_MAX_SIMULATED:,} values in all.")
    times = np.arange(arguments.steps + 1) * dt
    v0 = number(arguments.v0, "--v0")
    paths = sam.simulate(
        model, params, v0, times, paths=count, seed=arguments.seed, exact=arguments.exact, inputs=inputs
    )
    lines = ["path,time,value" if arguments.paths else "time,value"]
    for k, path in enumerate(paths.tolist(), 1):
        label = f"{k}," if arguments.paths else ""
        lines += [f"{label}{time:.15g},{value!r}" for time, value in zip(times, path, strict=True)]
    if arguments.output:
        write_atomically(arguments.output, "\n".join([*lines, ""]).encode())
    else:
        print("\n".join(lines))
    return 0


def _models() -> int:
    models = [kind() for name, kind in CATALOGUE.items() if name == kind.__name__]
    rows = [
        [
            f"{model.name:<23}  {model.equation}",
            "({:g}, {:g})".format(*model.state_space),
            "yes" if model.phi_bounds else "no",
            "yes" if is_exact(model) else "no",
        ]
        for model in models
    ]
    notes = [
        "Names may be written in any letter case. Vasicek and OU stand for OrnsteinUhlenbeck.",
        "Spline, a drift of no fixed form, is made in Python: sam.models.Spline(knots).",
        "LinearMultiplicative lives on V > -theta3/theta4.",
    ]
    print(Table("Built-in models", [], ["model", "state space", "--method sam", "exact paths"], rows, notes).text())
    return 0


def _fit_options(arguments: Namespace) -> dict[str, Any]:
    options = {name: getattr(arguments, name) for name in ("method", "draws", "mc_tol", "seed", "origin")}
    return options | {
        "by": groups(arguments) or None,
        "first_value": arguments.first_value,
        "random": [tuple(map(str.strip, re.split("[+:]", given))) for given in listed(arguments.random)],
        "dt": None if arguments.dt is None else number(arguments.dt, "--dt"),
    }


def _read(file: str, models: Sequence[Model], arguments: Namespace, say: Say) -> Any:
    observed = models[0].wanted.observed
    values = list(dict.fromkeys(arguments.value or observed or [None]))
    if len(values) > 1 and not arguments.wide and not observed:
        raise DataError(f"--value names {' and '.join(values)}. Keep one, or add --wide if each is a series.")
    wanted = [*(name for model in models for name in model.wanted.numbers), *filter(None, groups(arguments).values())]
    # Flags may come from the signs of the values, and then have no column.
    optional = {name for model in models for name in model.wanted.censored} - input_columns(arguments).keys()
    options: Any = {name: vars(arguments).get(name) for name in sam.read_series.__kwdefaults__ or ()} | {
        "value": values if len(values) > 1 else values[0],
        "time": False if arguments.time == "none" else arguments.time,
        "group": listed(arguments.group),
        "inputs": {name: input_columns(arguments).get(name, name) for name in wanted if name not in optional},
        "where": pairs(arguments.where, "--where"),
        "scale": number(arguments.scale, "--scale"),
    }
    series = sam.read_series(sys.stdin.buffer if file == "-" else file, **options)
    say(f"read {series.describe(arguments.dt)}")
    return series


def _check_outputs(inputs: Sequence[str | None], outputs: Sequence[str | None]) -> None:
    """Refuse, before any work, to write over an input or where nothing can be written."""
    wanted = [Path(output).expanduser() for output in outputs if output is not None]
    if len({os.path.realpath(path) for path in wanted}) < len(wanted):
        raise DataError("--output and --plot name the same file. Give each its own.")
    for path in wanted:
        if os.path.isdir(path) or not os.path.isdir(path.parent):
            raise DataError(f"Cannot write {str(path)!r}: it is a folder, or its folder does not exist.")
        for source in filter(None, inputs):
            with contextlib.suppress(OSError):
                read = os.stat(sys.stdin.fileno() if source == "-" else os.path.expanduser(source))
                if os.path.samestat(read, path.stat()):
                    raise DataError(f"{str(path)!r} is the input file, and is never overwritten. Choose another name.")
