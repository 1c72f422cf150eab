"""Running the real `rennala` command, and reading what it writes without the package's help."""

import csv
import json
import os
import re
import socket
import subprocess
import sys
import time
import urllib.request
from contextlib import chdir, contextmanager, suppress
from itertools import count, pairwise
from pathlib import Path
from tempfile import TemporaryFile
from unittest import mock

import psutil
import tomli_w
from safetensors.numpy import load_file

from rennala.cli import app
from rennala.console import show_logs
from rennala.processes.runtime import exit_code_of
from support.forked import Forked, drawing

RENNALA = str(Path(sys.executable).with_name("rennala"))
ROOT = Path(__file__).parents[2]
PROBLEMS = Path(__file__).with_name("problems.py")
PATIENCE = int(os.environ.get("PATIENCE", "600"))  # seconds; only a hang should use them up
ENDLESS = 10**6  # rounds, for a run that the test ends when it has seen enough


def wait_for(condition, what="the condition"):
    deadline = time.monotonic() + PATIENCE
    while (spent := time.thread_time()) and not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(max(0.02, 10 * (time.thread_time() - spent)))  # leave the cores to the run
    return result


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"127.0.0.1:{probe.getsockname()[1]}"


def own_problem(name, **args):
    return {"kind": "python", "factory": f"{PROBLEMS}:{name}", "args": args}


def is_gone(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


@contextmanager
def captured(name, descriptor, file):
    saved = os.dup(descriptor)
    os.dup2(file.fileno(), descriptor)
    try:
        with mock.patch.object(sys, name, file):
            yield
    finally:
        file.flush()
        os.dup2(saved, descriptor)
        os.close(saved)


def call_here(args, folder, reports):
    """A command in this process, which has its imports already. Its children are still real."""
    with TemporaryFile("a+") as out, TemporaryFile("a+") as err:
        with chdir(folder), captured("stdout", 1, out), captured("stderr", 2, err):
            show_logs()
            try:
                with drawing(args, reports):
                    code = exit_code_of(lambda: app(args, "rennala"))
            except SystemExit as leaving:
                code = leaving.code
        out.seek(0)
        err.seek(0)
        return subprocess.CompletedProcess(args, code, out.read(), err.read())


class Folder:
    def __init__(self, path):
        self.path = Path(path)

    @property
    def summary(self):
        return json.loads((self.path / "summary.json").read_text())

    @property
    def rounds(self):
        rows = list(csv.DictReader(self._lines("rounds.csv")))
        for row in rows:
            counts = {key: row.pop(key, "").split() for key in ("counts", "late")}
            row.update({key: float(text) if text else None for key, text in row.items()})
            for column in "train_loss", "batch_size", "step_size", "epoch", "staleness":
                row.setdefault(column)
            for key, pairs in counts.items():
                row[key] = dict(map(int, pair.split(":")) for pair in pairs)
        return rows

    @property
    def x(self):
        return load_file(self.path / "model.safetensors")["x"]

    def events(self, name, **fields):
        wanted = {"event": name, **fields}.items()
        events = map(json.loads, self._lines("events.jsonl"))
        return [event for event in events if wanted <= event.items()]

    @property
    def record(self):
        return list(map(json.loads, self._lines("record.jsonl")))

    def rounds_within(self, start, end=float("inf")):
        """Those that both began and ended between the two times."""
        return [b for a, b in pairwise(self.rounds) if start < a["time"] and b["time"] < end]

    def wait_for_rounds(self, more):
        target = len(self.rounds) + more
        wait_for(lambda: len(self.rounds) >= target, f"round {target}")

    def wait_for_gradients(self, *workers):
        for worker in workers:
            seen = len(self.rounds)
            wait_for(lambda w=worker, n=seen: any(w in row["counts"] for row in self.rounds[n:]))

    def wait_for_rejoin(self, worker, strike):
        joins = len(self.events("join", worker=worker))
        strike()
        wait_for(lambda: len(self.events("join", worker=worker)) > joins)
        self.wait_for_gradients(worker)

    def _lines(self, name):
        path = self.path / name
        return path.read_text().split("\n")[:-1] if path.exists() else []


class Process:
    def __init__(self, command, log, cwd, reports, **options):
        self._log = log
        self._results = log.with_suffix(".out")
        with log.open("w") as err, self._results.open("w") as out:
            if options or command[0] != RENNALA:
                self.popen = subprocess.Popen(command, stdout=out, stderr=err, cwd=cwd, **options)
            else:
                self.popen = Forked(command, self._results, log, cwd, reports)

    @property
    def results(self):
        return self._results.read_text()

    @property
    def output(self):
        return self._log.read_text() + self.results

    @property
    def address(self):
        return self.wait_to_say(r"listening on (\S+)")[1]

    @property
    def descendants(self):
        with suppress(psutil.NoSuchProcess):
            return psutil.Process(self.popen.pid).children(recursive=True)
        return []

    def scrape(self):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(self.wait_to_say(r"metrics at (\S+)")[1], timeout=PATIENCE) as page:
            pairs = (line.rsplit(" ", 1) for line in page.read().decode().splitlines())
        return {name: float(value) for name, value in pairs if name[0] != "#"}

    def wait_to_say(self, pattern):
        wait_for(lambda: self.popen.poll() is not None or re.search(pattern, self.output), pattern)
        found = re.search(pattern, self.output)
        assert found, self.output
        return found

    def wait(self, expect=0):
        assert self.popen.wait(PATIENCE) == expect, self.output
        return self.output


class Lab:
    """A scratch folder, and the processes started in it, which end with the test."""

    def __init__(self, path, reports=False):
        self.path, self._reports = path, reports
        self.out = Folder(path / "out")
        self._processes = []
        self._numbers = count()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self._processes:
            if process.popen.poll() is None:
                process.popen.kill()
                process.popen.wait(PATIENCE)
            print(process.popen.args, process.output[-3000:], sep="\n")

    def write(self, name="experiment.toml", /, **experiment):
        (self.path / name).write_text(tomli_w.dumps(experiment))
        return name

    def start(self, *args, prefix=(), **options):
        log = self.path / f"log-{next(self._numbers)}"
        command = [*prefix, RENNALA, *map(str, args)]
        self._processes.append(Process(command, log, self.path, self._reports, **options))
        return self._processes[-1]

    def call(self, *args, expect=0, prefix=(), **options):
        command = [*prefix, RENNALA, *map(str, args)]
        if prefix or options:
            done = subprocess.run(
                command, cwd=self.path, capture_output=True, text=True, timeout=PATIENCE, **options
            )
        elif args[0] in ("run", "server", "worker"):  # these fork, or take their process over
            process = self.start(*args)
            code = process.popen.wait(PATIENCE)
            done = subprocess.CompletedProcess(command, code, process.results, process.output)
        else:
            done = call_here(command[1:], self.path, self._reports)
        assert expect in (done.returncode, None), done.stdout + done.stderr
        return done

    def run(self, expect=0, **experiment):
        self.said = self.call("run", self.write(**experiment), "--out", "out", expect=expect).stderr
        return self.out

    def launch(self, **experiment):
        return self.start("run", self.write(**experiment), "--out", "out")

    def run_until(self, condition, **experiment):
        run = self.launch(rounds=ENDLESS, **experiment)
        return self.stop_when(condition, run)

    def stop_when(self, condition, run):
        wait_for(lambda: run.popen.poll() is not None or condition())
        self.call("stop", run.address)
        self.said = run.wait()
        return self.out

    def serve(self, *flags, **experiment):
        file = self.write(**experiment)
        return self.start("server", file, "--out", "out", "--listen", "127.0.0.1:0", *flags)

    def status(self, address, *flags):
        return json.loads(self.call("status", address, "--json", *flags).stdout)

    def verify(self):
        assert "verified" in self.call("verify", "out").stdout
