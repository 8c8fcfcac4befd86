"""The `sam-jax` command. Most tests call it in this process, which shares its compiled kernels."""

import io
import json
import os
import stat
import subprocess
import sys

import numpy as np
import pytest

import sam_jax as sam
from sam_jax.cli import main
from tests.cases import FITS, REFERENCE, ROOT, public
from tests.oracles import assert_matches

US = str(ROOT / "sam_jax" / "data" / "us_population.csv")
TBILL = str(ROOT / "sam_jax" / "data" / "tbill.csv")


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def test_fit_prints_results_and_says_what_it_read(run, tmp_path):
    status, out, err = run("fit", US, "--model", "logistic", "--output", "fit.json", "--plot", "fit.png")
    assert (status, out) == (0, sam.load("fit.json").summary() + "\n")
    assert (
        err
        == "sam-jax: read 'value' against 'time', 19 rows, 0 missing, 1790 to 1970, time unit: as in the times given\n"
    )
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("space", [["0,inf"], ["0", "inf"]])
def test_formulas_standard_input_and_json(run, monkeypatch, space):
    with open(US, "rb") as file:
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(file.read())))
    formulas = ("--drift", "delta*v*(1 - v/c)", "--diffusion", "sigma*v", "--state-space", *space)
    status, out, _ = run("fit", "-", *formulas, "--json", "--start", "c=300", "delta=0.02", "--seed", 4)
    assert status == 0
    assert {"params", "bse", "mc_se", "llf", "nobs", "converged", "warnings"} <= json.loads(out).keys()
    assert_matches(sam.load(io.StringIO(out)), FITS["us_population"])


@pytest.mark.parametrize(
    ("case", "file", "options"),
    [
        ("fedfunds_CIR", "fedfunds_monthly.csv", "--model cir --since 1963-01 --until 1998-12 --scale 0.01"),
        ("wildebeest", "wildebeest_serengeti.csv", "--model logistic --value Nhat"),
    ],
)
def test_reference_fits_straight_from_public_files(run, case, file, options):
    status, out, _ = run("fit", public(file), *options.split(), "--json")
    assert status == 0
    assert_matches(sam.load(io.StringIO(out)), FITS[case])


@pytest.mark.parametrize(
    ("file", "options", "transitions"),
    [("great_tit_wytham.csv", "", 26), ("bactgrowth_replicates.csv", "--where strain=D,conc=0 --group replicate", 60)],
)
def test_populations_from_public_files(run, file, options, transitions):
    status, out, _ = run("fit", public(file), "--model", "logistic", *options.split(), "--json")
    assert (status, json.loads(out)["nobs"], json.loads(out)["warnings"]) == (0, transitions, [])


def test_no_convergence_is_status_1(run, tmp_path):
    (tmp_path / "zigzag.txt").write_text("1\n-1\n" * 8)
    status, out, err = run("fit", "zigzag.txt", "--model", "ou", "--dt", "1/4")
    assert (status, "NO" in out, "sam-jax: warning: The fit did not converge" in err) == (1, True, True)


def test_compare(run):
    status, out, _ = run("compare", TBILL, "--model", "ou,cir", "--json")
    assert (status, [row["name"] for row in json.loads(out)]) == (0, ["CIR", "OrnsteinUhlenbeck"])
    run("fit", TBILL, "--model", "ou", "--fix", "mu=20", "-o", "a.json")
    run("fit", TBILL, "--model", "ou", "-o", "b.json")
    out = run("compare", "a.json", "b.json")[1]
    assert out.index("b.json") < out.index("a.json")


def test_simulate_writes_what_fit_reads(run):
    options = ("--model", "ou", "--params", "kappa=1,mu=-2,sigma=0.5", "--v0", "-1", "--dt", 0.5, "--steps", 50)
    assert run("simulate", *options, "--paths", 3, "-o", "paths.csv")[:2] == (0, "")
    expected = sam.simulate(sam.models.Vasicek(), {"kappa": 1, "mu": -2, "sigma": 0.5}, -1, np.arange(51) / 2, paths=3)
    np.testing.assert_array_equal(sam.read_series("paths.csv", group="path").values, expected.T.ravel())
    assert (
        "150 transitions in 3 series" in run("fit", "paths.csv", "--model", "ou", "--group", "path", "-o", "f.json")[1]
    )
    assert run("simulate", "--result", "f.json", *options[4:])[1].startswith("time,value\n0,-1.0\n0.5,")


def test_models_and_version(run):
    assert all(name in run("models")[1] for name in sam.models.__all__)
    assert run("--version")[:2] == (0, f"sam-jax {sam.__version__}\n")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "required"),
        ("fit data.csv", "Give one model"),
        ("fit data.csv --model logistik", "Did you mean 'Logistic'"),
        ("fit absent.csv --model ou", "No such file"),
        ("fit . --model ou", "directory"),
        ("fit data.csv --model ou --value nope", "'time', 'value'"),
        ("fit data.csv --model ou --value time --value value", "--wide"),
        ("fit data.csv --model ou --dt soon", "--dt takes a number"),
        ("fit data.csv --model ou --fix kappa", "NAME=VALUE"),
        ("fit data.csv --model ou --draws many", "--draws"),
        ("fit data.csv --model ou --substitute mu=a*v", "cannot depend on the state"),
        ("fit data.csv --drift -k*v", "both --drift and --diffusion"),
        ("fit data.csv --model ou --output ./data.csv", "never overwritten"),
        ("fit data.csv --model ou --output link.csv", "never overwritten"),
        ("fit data.csv --model ou --output no/such/fit.json", "does not exist"),
        ("fit data.csv --model ou --plot fit.doc", ".png"),
        ("compare data.csv data.csv", "damaged"),
        ("simulate --model ou --params kappa=1 --v0 0 --dt 1 --steps 5", "lacks mu, sigma"),
        ("simulate --model bm --params mu=0,sigma=1 --v0 0 --dt 1 --steps 999999999", "at most"),
    ],
)
def test_bad_input_is_one_message_and_status_2(run, tmp_path, arguments, message):
    (tmp_path / "data.csv").write_text(content := "time,value\n0,1\n1,2\n2,1.5\n3,1.7\n4,1.2\n")
    (tmp_path / "link.csv").symlink_to("data.csv")
    status, out, err = run(*arguments.split())
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert (tmp_path / "data.csv").read_text() == content


def test_ctrl_c_leaves_no_file_and_the_cache_is_private(tmp_path):
    file, folder = REFERENCE / "logistic_very_sparse.csv", tmp_path / "cache"
    # A background job inherits a shell's order to ignore Ctrl-C.
    script = """
import os, signal, threading, jax
signal.signal(signal.SIGINT, signal.default_int_handler)

def interrupt_the_compiler(event, *_, fun_name="", **__):
    if "mlir" in event and "with_scores" in fun_name:
        threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGINT)).start()

jax.monitoring.register_event_duration_secs_listener(interrupt_the_compiler)
import sam_jax.__main__
"""
    with subprocess.Popen(
        [sys.executable, "-c", script, "fit", file, "--model", "logistic", "--output", tmp_path / "fit.json"],
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | {"SAM_JAX_CACHE": str(folder)},
    ) as process:
        assert process.stderr.readline().startswith("sam-jax: read")
        assert (process.wait(120), process.stderr.read()) == (130, "sam-jax: interrupted\n")
    assert list(tmp_path.iterdir()) == [folder]
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700


def test_the_cache_can_be_switched_off(run, monkeypatch):
    monkeypatch.setattr(sam, "enable_compilation_cache", pytest.fail)
    assert run("fit", US, "--model", "logistic", "--no-cache")[0] == 0
    monkeypatch.setenv("SAM_JAX_CACHE", "off")
    assert run("fit", US, "--model", "logistic")[0] == 0


def test_inputs_substitutions_and_groups(run, tmp_path):
    model = sam.models.OrnsteinUhlenbeck().substitute(mu="m + b*dose", inputs=["dose"])
    dose, rows = np.arange(40) % 3, ["tank,strain,time,dose,n"]
    for k, strain in enumerate("aab"):
        path = sam.simulate(
            model, {"kappa": 1, "m": k // 2, "b": 2, "sigma": 0.3}, 0, range(40), seed=k, inputs={"dose": dose}
        )
        rows += [f"{k},{strain},{time},{dose[time]},{value}" for time, value in enumerate(path)]
    (tmp_path / "tanks.csv").write_text("\n".join(rows))
    truth = sam.fit(model, sam.read_series("tanks.csv", value="n", group="tank"), by={"m": "strain"})
    shared = ("fit", "tanks.csv", "--group", "tank", "--inputs", "dose", "--by", "m=strain", "--json")
    for own in (
        ("--model", "ou", "--substitute", "mu=m + b*dose"),
        ("--drift", "kappa*(m + b*dose - v)", "--diffusion", "sigma"),
    ):
        status, out, _ = run(*shared, *own)
        assert status == 0 and sam.load(io.StringIO(out)).params == pytest.approx(truth.params, abs=1e-5)
    status, _, err = run(*shared, "--model", "ou")
    assert status == 2 and "--inputs names 'dose', which OrnsteinUhlenbeck does not read" in err
    options = (
        "--model ou --substitute mu=b*dose --inputs dose=3 --params kappa=9,b=2,sigma=1e-3 --v0 0 --dt 5 --steps 1"
    )
    assert float(run("simulate", *options.split())[1].split(",")[-1]) == pytest.approx(6, abs=0.01)
