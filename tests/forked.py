"""The `rennala` command as a process of its own, forked from one that has done the imports.

They take longer than most tests do. A test that gives `Popen` options gets a fresh interpreter.
"""

import multiprocessing
import os
import subprocess
import sys
from contextlib import nullcontext
from unittest import mock

CONTEXT = multiprocessing.get_context("forkserver")
CONTEXT.set_forkserver_preload(
    [
        "rennala.cli",
        "rennala.api",
        "rennala.report",
        "rennala.processes.launcher",
        "rennala.processes.serving",
        "rennala.processes.working",
        "matplotlib.backends.backend_svg",
        "uvloop",
        "sklearn.datasets",
        "torch._dynamo",  # which every optimizer imports
    ]
)


def drawing(args, reports):
    """A run's report takes longer than most runs do, so only tests marked `reports` get one."""
    is_wanted = reports or args[0] not in ("run", "simulate", "server")
    return nullcontext() if is_wanted else mock.patch("rennala.report.write_report")


def _main(args, out, err, folder, reports):
    from rennala.cli import main

    os.chdir(folder)
    multiprocessing.set_start_method(None, force=True)  # as in a fresh interpreter
    for descriptor, file in (1, out), (2, err):
        os.dup2(os.open(file, os.O_WRONLY | os.O_APPEND), descriptor)
    sys.argv = args
    with drawing(args[1:], reports):
        main()


class Forked:
    """As much of `Popen` as the tests use."""

    def __init__(self, args, out, err, folder, reports):
        self.args = args
        self._process = CONTEXT.Process(target=_main, args=(args, out, err, folder, reports))
        self._process.start()
        self.pid = self._process.pid
        self.kill, self.terminate = self._process.kill, self._process.terminate

    def send_signal(self, number):
        os.kill(self.pid, number)

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.poll()
