"""Running a server and its workers on hosts that are network namespaces."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import tomli_w

import rennala

HERE = Path(__file__).resolve().parent


def start(stack, host, *command):
    paths = os.pathsep.join([str(HERE), str(HERE / "peers")])
    settings = {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "eth0", "PYTHONPATH": paths}
    log = stack.enter_context(tempfile.TemporaryFile("w+"))  # noqa: SIM115
    process = subprocess.Popen(
        [*host.prefix, *map(str, command)], env=os.environ | settings, stdout=log, stderr=log
    )
    stack.callback(process.wait)
    stack.callback(process.kill)

    def finish():
        assert process.wait() == 0, log.seek(0) or log.read()[-3000:]

    return finish


def serve_and_work(stack, machines, document, folder):
    """A run with the server on the first machine, and a worker on each of the others."""
    (folder / "e.toml").write_text(tomli_w.dumps(document))
    command, address = (sys.executable, "-m", "rennala"), f"{machines[0].address}:7070"
    for place, host in enumerate(machines[1:]):
        problem = "--problem", document["problem"]["factory"]
        start(stack, host, *command, "worker", address, "--id", place, *problem)
    flags = "--listen", address, "--insecure", "--out", folder / "run"
    start(stack, machines[0], *command, "server", folder / "e.toml", *flags)()
    return rennala.Result(folder / "run")
