"""The `sam-jax` command: its arguments and exit codes. `commands` does the work."""

import _thread
import argparse
import enum
import os
import re
import sys
import threading
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from sam_jax._version import __version__
from sam_jax.cli.options import CENSORED
from sam_jax.errors import DataError, ModelError, printable


class Exit(enum.IntEnum):
    BAD_INPUT = 2
    INTERRUPTED = 130
    BROKEN_PIPE = 141


_MAY_START_WITH_MINUS = (
    "--drift",
    "--diffusion",
    "--state-space",
    "--scale",
    "--since",
    "--until",
    "--v0",
    "--origin",
    "--missing",
)
_TAKE_PAIRS = ("--start", "--fix", "--params", "--bounds", "--where")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(Exit.BAD_INPUT, f"sam-jax: error: {message}. See '{self.prog} --help'.\n")


def _add_model(parser: argparse.ArgumentParser, *, several: bool) -> None:
    add = parser.add_argument_group("model").add_argument
    add(
        "--model",
        *["--models"] if several else [],
        action="append" if several else "store",
        metavar="NAME",
        help="a built-in model; see 'sam-jax models'" + (". Repeat it or use commas" if several else ""),
    )
    add("--drift", metavar="FORMULA", help="the drift of your own model, in the state v")
    add("--diffusion", metavar="FORMULA", help="its diffusion coefficient")
    add("--state", metavar="NAME", help="what the formulas call the state (default: v)")
    add(
        "--substitute",
        action="append",
        metavar="NAME=FORMULA",
        help="replace a parameter by a formula, which may use t",
    )
    add(
        "--inputs",
        action="append",
        metavar="NAME[=COLUMN]",
        help="the inputs that the formulas read, such as dose or temp=air.temp; to simulate, as in dose=2",
    )
    add(
        "--noise",
        metavar="LAW[:COLUMN]",
        help="observation noise: normal, lognormal, poisson, negativebinomial or binomial:TRIALS",
    )
    add(
        "--censored",
        nargs="?",
        const=CENSORED,
        metavar="COLUMN",
        help="values such as <0.5 are limits; or COLUMN holds -1 (at or below), 0 (measured) and 1 (at or above)",
    )
    add("--initial", metavar="LAW", help="the first hidden state: diffuse (the default), stationary or estimate")
    add("--state-space", metavar="LOW,HIGH", help="where v lives, such as 0,inf (default: the line)")


def _add_reader(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading the file").add_argument
    add("--value", action="append", metavar="COLUMN", help="the column of values, by name or by position from 1")
    add("--wide", action="store_true", help="each column of values is a series of its own")
    add("--missing", action="append", metavar="MARK", help="a further mark for a missing value, such as -999")
    add("--time", metavar="COLUMN", help="the column of times, or year,month; 'none' takes the rows as they stand")
    add(
        "--dt",
        metavar="STEP",
        help="the time from one row to the next, such as 1/252; overrides the calendar",
    )
    add("--group", action="append", metavar="COLUMN", help="a column that tells a panel's series apart")
    add("--where", action="append", metavar="COLUMN=VALUE", help="keep only these rows")
    add("--since", metavar="TIME", help="the first time to keep")
    add("--until", metavar="TIME", help="the last time to keep")
    add("--scale", default="1", metavar="FACTOR", help="multiply the values, such as by 0.01")
    add("--time-unit", metavar="UNIT", help="the unit for dates, from seconds to years (default: years)")
    add("--date-format", metavar="FORMAT", help="such as %%d/%%m/%%Y, or excel, unix or number")
    add("--timezone", metavar="ZONE", help="the zone of local times, such as Europe/Berlin")
    add("--backwards", action=argparse.BooleanOptionalAction, help="the times count backwards, as years ago do")
    add("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    add("--sep", metavar="CHARACTER", help="the separator, or tab, space or none")
    add("--encoding", help="the text encoding")
    add("--sheet", help="the sheet of a workbook")
    add("--blank", choices=("missing", "skip"), help="what an empty line means in a file of one column")


def _add_fitting(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("fitting").add_argument
    add("--method", default="auto", help="auto (the default), spectral, guided, sam, or euler (approximate)")
    add(
        "--by",
        action="append",
        metavar="NAME[=COLUMN]",
        help="a parameter that differs by series, or by a column's level",
    )
    add(
        "--random",
        action="append",
        metavar="NAME[+NAME]",
        help="a parameter that varies at random between series; names that + joins are correlated",
    )
    add("--first-value", default="auto", metavar="HOW", help="with --random: auto (the default), linked or independent")
    add("--origin", metavar="TIME", help="where t is 0: a date, a number, or 'first'; t then runs in the unit of time")
    add("--draws", type=int, metavar="N", help="draws for each transition (default: enough for --mc-tol)")
    add("--mc-tol", type=float, default=0.02, help="the Monte Carlo error, in standard errors (default: 0.02)")
    add("--json", action="store_true", help="print JSON in place of the table")


def _add_common(parser: argparse.ArgumentParser, output: str) -> None:
    parser.add_argument("--seed", type=int, default=0, help="the seed of the random numbers (default: 0)")
    parser.add_argument("--output", "-o", metavar="PATH", help=output)
    parser.add_argument("--no-cache", action="store_true", help="do not keep compiled kernels on disk")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="sam-jax",
        description="Fit diffusions by maximum likelihood, with measured errors.",
        epilog="Exit status: 0 converged, 1 not converged, 2 bad input.",
    )
    parser.add_argument("--version", action="version", version=f"sam-jax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    pairs: dict[str, Any] = {"action": "append", "metavar": "NAME=VALUE"}

    fit = commands.add_parser("fit", help="fit one model to a file", allow_abbrev=False)
    fit.add_argument(
        "file", metavar="FILE", help="a table as text, .xlsx, Parquet or .npy, packed or not; - is standard input"
    )
    _add_model(fit, several=False)
    system = fit.add_argument_group("a system of several states").add_argument
    system(
        "--equations", metavar="FILE", help="a text file with one equation on each line, or the equations themselves"
    )
    system("--interpolate", action="append", metavar="INPUT", help="inputs that run straight from row to row")
    system("--positive", action="append", metavar="NAME", help="parameters and states that are positive")
    _add_reader(fit)
    _add_fitting(fit)
    fit.add_argument("--start", help="starting values; repeat it or use commas", **pairs)
    fit.add_argument("--fix", help="parameters that are not estimated", **pairs)
    fit.add_argument("--bounds", action="append", metavar="NAME=LOW:HIGH", help="bounds on parameters")
    fit.add_argument("--plot", metavar="PATH", help="draw the fit and its residuals to a .png, .pdf or .svg file")
    _add_common(fit, "save the result as JSON")

    compare = commands.add_parser("compare", help="rank models on one file, or saved results", allow_abbrev=False)
    compare.add_argument("files", nargs="+", metavar="FILE", help="a data file, or with no model, saved results")
    _add_model(compare, several=True)
    _add_reader(compare)
    _add_fitting(compare)
    _add_common(compare, "save the comparison as JSON")

    simulate = commands.add_parser("simulate", help="write simulated paths as CSV", allow_abbrev=False)
    _add_model(simulate, several=False)
    simulate.add_argument("--result", metavar="PATH", help="take the model and its parameters from a saved result")
    simulate.add_argument("--params", help="the parameters; repeat it or use commas", **pairs)
    simulate.add_argument("--v0", required=True, metavar="VALUE", help="the value at time 0")
    simulate.add_argument("--dt", required=True, metavar="STEP", help="the time between values")
    simulate.add_argument("--steps", required=True, type=int, metavar="N", help="the number of steps")
    simulate.add_argument("--paths", type=int, metavar="N", help="several paths, as a long table with a path column")
    simulate.add_argument("--exact", action="store_true", help="refuse a model that has no exact sampler")
    _add_common(simulate, "write to a file in place of standard output")

    commands.add_parser("models", help="list the built-in models")
    return parser


def _attach_values(arguments: Sequence[str]) -> list[str]:
    """argparse takes `--drift -k*v` for two options. Joined by =, they are an option and its value.

    The two ends of a state space, and further NAME=VALUE pairs, are joined to their option too.
    """
    joined: list[str] = []
    for argument in arguments:
        option, last = ["", "", *joined][-2:]
        is_value = not argument.startswith("--")
        is_second_end = is_value and re.fullmatch(r"--state-space=[^,: ]+", last)
        is_further_pair = option in _TAKE_PAIRS and re.match(r"\w+=", argument)
        if is_value and last in _MAY_START_WITH_MINUS:
            joined[-1] += f"={argument}"
        elif is_second_end or is_further_pair:
            joined[-1] += f",{argument}"
        else:
            joined.append(argument)
    return joined


def say(text: object) -> None:
    """A line on standard error."""
    print("sam-jax:", printable(str(text)), file=sys.stderr)


def _keep_interrupts(lost: Any) -> None:
    """Ctrl-C that lands in one of JAX's garbage-collection callbacks is swallowed. Send it again."""
    if lost.exc_type is KeyboardInterrupt:
        threading.Timer(0.02, _thread.interrupt_main).start()
    else:
        sys.__unraisablehook__(lost)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = build_parser().parse_args(_attach_values(sys.argv[1:] if argv is None else argv))
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    if argv is None:
        sys.unraisablehook = _keep_interrupts
    try:
        from sam_jax.cli import commands
        from sam_jax.runtime.compile import Compiler

        Compiler.lazy |= argv is None
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            status = commands.run(arguments, say)
        sys.stdout.flush()
        return status
    except (DataError, ModelError) as error:
        say(f"error: {error}")
    except MemoryError:
        say("error: The job does not fit in memory. Use fewer rows, steps, paths or draws.")
    except KeyboardInterrupt:
        say("interrupted")
        if argv is None:  # A thread may still be compiling, and would crash while Python shuts down.
            sys.stderr.flush()
            os._exit(Exit.INTERRUPTED)
        return Exit.INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python flushes once more at exit.
        return Exit.BROKEN_PIPE
    return Exit.BAD_INPUT
