"""One estimate on one device, on four, and on two processes. All traffic stays on loopback."""

import json
import os
import shlex
import shutil
import socket
import subprocess
import sys

import pytest

from tests import worker

WORKER = shlex.join([sys.executable, worker.__file__])

# JAX's CPU collectives bind to whatever the host name resolves to. So the processes get a network
# that has only loopback, and "localhost" as their host name.
SEAL = """
import fcntl, os, socket, struct, sys
socket.sethostname("localhost")
fcntl.ioctl(socket.socket(), 0x8914, struct.pack("16sH22x", b"lo", 0x41))  # SIOCSIFFLAGS: up and running
os.execvp("sh", ["sh", "-c", sys.argv[1]])
"""


def sealed(script, **options):
    for user in ([], ["--map-root-user"]):
        prefix = ["unshare", *user, "--net", "--uts", "--pid", "--fork", "--kill-child", sys.executable, "-c", SEAL]
        if shutil.which("unshare") and not subprocess.run([*prefix, "true"], capture_output=True).returncode:
            environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
            return subprocess.run([*prefix, script], env=environment, **options)
    pytest.skip("two processes need a private network namespace, which is not available here")


def two_processes(tmp_path, *extra):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    runs = (f"({WORKER} {port} {k} {' '.join(extra)} >out{k} 2>err{k}; echo $? >status{k}) &" for k in (0, 1))
    sealed(f"{' '.join(runs)} wait", cwd=tmp_path, timeout=300)
    return [[(tmp_path / f"{name}{k}").read_text() for name in ("status", "out", "err")] for k in (0, 1)]


@pytest.fixture(scope="module")
def alone():
    return pytest.approx(worker.fit(None), rel=1e-8)


@pytest.mark.study
def test_four_devices(alone):
    flags = f"--xla_force_host_platform_device_count=4 {os.environ.get('XLA_FLAGS', '')}"
    environment = os.environ | {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu"}
    out = subprocess.run(shlex.split(WORKER), env=environment, check=True, capture_output=True, text=True).stdout
    assert json.loads(out) == [4, alone]


@pytest.mark.study
def test_two_processes(alone, tmp_path):
    for status, out, err in two_processes(tmp_path):
        assert int(status) == 0, err
        assert json.loads(out.splitlines()[-1]) == [2, alone]


@pytest.mark.study
def test_a_process_that_dies_ends_the_other_with_an_error(tmp_path):
    (status, out, err), (died, _, _) = two_processes(tmp_path, "die")
    assert int(died) == 9
    assert int(status) != 0
    assert "[2, [" not in out
    assert any(word in err.lower() for word in ("connection", "unhealthy", "heartbeat"))
