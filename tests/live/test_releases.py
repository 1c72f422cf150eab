"""Each release's own code, out of git's history, beside today's."""

import os
import re
import subprocess
import sys
from itertools import product

import pytest
from safetensors.numpy import load_file

from rennala_core.folder.files import FORMAT
from support import awkward_models, torch_problems
from support.harness import PATIENCE, ROOT, own_problem

FORMATS = {"dd1e7a4": 1, "8f910fc": 2, "fcc9dd8": 3}
PACKAGES = ["lab", "server", "worker", "proto", "core"]
PROBLEM = {"kind": "torch", "factory": f"{torch_problems.__file__}:wide", "split": "iid"}
EXPERIMENT = {
    "rounds": 5,
    "problem": PROBLEM,
    "method": {"name": "malenia", "batch_size": 4, "update": "adam", "step_size": 0.01},
    "workers": [{"count": 2}],
}


@pytest.fixture
def old(lab, release):
    archive = subprocess.run(
        ["git", "-C", ROOT, "archive", release, *PACKAGES], capture_output=True, timeout=PATIENCE
    )
    if archive.returncode:
        pytest.skip("this copy has no history")
    (lab.path / "old").mkdir()
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=lab.path / "old", check=True)
    path = os.pathsep.join(str(lab.path / "old" / name) for name in PACKAGES)

    def start(*args):
        return lab.start(*args, env=start.env)

    start.env = os.environ | {"PYTHONPATH": path}
    return start


@pytest.mark.parametrize("release", FORMATS)
def test_its_run_goes_on_here_to_the_bit(lab, old, release):
    old("run", lab.write(**EXPERIMENT), "--out", "out").wait()
    assert lab.out.summary["format"] == FORMATS[release]
    assert "match exactly" in lab.call("verify", "out").stdout
    lab.call("run", "--resume", "out", "--set", "rounds=9")
    assert (lab.out.summary["format"], lab.out.summary["rounds"]) == (FORMAT, 9)
    assert "match exactly" in lab.call("verify", "out").stdout


def awkward(name, **args):
    return {"kind": "torch", "factory": f"{awkward_models.__file__}:{name}", "args": args}


DECAY = {"batch_size": 2, "update": "adamw", "step_size": 0.01, "weight_decay": 0.1}
MENDED_SINCE = {
    "int8, weight decay and rows drawn afresh": {
        "problem": {"kind": "torch", "factory": f"{torch_problems.__file__}:awkward"},
        "method": DECAY | {"precision": "int8"},
    },
    "unused parameters under local steps": {
        "problem": awkward("branching", size=3),
        "local": {"update": "adamw", "weight_decay": 0.1},
    },
    "shards that nobody declared": {"problem": own_problem("Centres", noise=0.1)},
}


@pytest.mark.parametrize("release", ["fcc9dd8"])
@pytest.mark.parametrize("case", MENDED_SINCE)
def test_its_run_keeps_a_rule_that_has_changed_since(lab, old, case):
    file = lab.write(rounds=6, workers=[{"count": 2}], **MENDED_SINCE[case])
    old("run", file, "--out", "out").wait()
    lab.call("run", file, "--resume", "out", "--set", "rounds=12")
    assert len(lab.out.rounds) == 12 and "match exactly" in lab.call("verify", "out").stdout


@pytest.mark.parametrize("release", ["fcc9dd8"])
@pytest.mark.parametrize("problem", [awkward("stream"), awkward("streamed", how="by worker")])
def test_its_stream_goes_on_where_it_was(lab, old, problem):
    keys = {"method": {"batch_size": 1, "step_size": 1}, "workers": [{"power": 100}]}
    old("run", lab.write(rounds=5, problem=problem, **keys), "--out", "out").wait()
    lab.call("run", "--resume", "out", "--set", "rounds=10")
    (uses,) = load_file(lab.out.path / "model.safetensors").values()
    assert uses.tolist() == [1] * 10 + [0] * (len(uses) - 10)


@pytest.mark.parametrize("release", ["fcc9dd8"])
def test_its_worker_and_its_server_are_refused_with_what_to_upgrade(lab, old):
    server = lab.serve(problem={"kind": "chain"})
    assert "upgrade the worker" in old("worker", server.address).wait(expect=2)
    server = old("server", "experiment.toml", "--listen", "127.0.0.1:0")
    assert "upgrade the server" in lab.call("worker", server.address, expect=2).stderr


SIMULATE = """
import itertools, sys, rennala
names = "rennala", "malenia", "minibatch", "async", "picky", "ringmaster"
outages = {"kind": "outages", "value": 10, "mean_up": 1, "mean_down": 0.3}
for name, precision, late in itertools.product(names, ["full", "int8"], [None, 0, 2]):
    method = {"name": name, "precision": precision, "batch_size": 5, "step_size": 0.1}
    document = {"rounds": 20, "problem": {"kind": "quadratic", "noise": 1}, "method": method}
    document["workers"] = [{"count": 3, "power": outages, "decay": 1}, {"count": 2, "power": 5}]
    if late is None or name in names[:3]:
        document |= {} if late is None else {"local": {"late": late, "step_size": 0.01}}
        folder = f"{sys.argv[1]}/{name}-{precision}-{late}"
        rennala.simulate(rennala.load(document), folder, report=False)
"""


@pytest.mark.parametrize("release", ["8f910fc"])
def test_with_no_link_or_fault_a_simulation_has_the_releases_bits(lab, old):
    for name, env in ("then", old.env), ("now", None):
        command = sys.executable, "-c", SIMULATE, lab.path / name
        subprocess.run(command, env=env, check=True, timeout=PATIENCE)
    runs = [path.name for path in (lab.path / "then").iterdir()]
    assert len(runs) == 24
    for run, file in product(runs, ["rounds.csv", "record.jsonl", "model.safetensors"]):
        then, now = (lab.path / name / run / file for name in ("then", "now"))
        then, now = then.read_bytes(), now.read_bytes()
        if file == "rounds.csv":  # less the four columns that it has gained
            now = re.sub(rb"(,[^,\n]*){4}\n", b"\n", now)
        if file == "record.jsonl":
            now = re.sub(rb',"spent":\[.*?\]', b"", now)
        assert then == now, (run, file)
