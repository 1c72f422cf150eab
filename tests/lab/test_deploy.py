import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import yaml

import rennala
from harness import ROOT

DEPLOY, BIN = ROOT / "deploy", Path(sys.executable).parent


@pytest.mark.parametrize(
    "check",
    [
        "check-jsonschema --builtin-schema vendor.compose-spec compose.yaml",
        "kubernetes-validate --strict kubernetes.yaml",
        "shellcheck slurm.sh ../.ci/run ../benchmarks/loopback-only",
    ],
)
def test_a_deployment_file_passes_its_checker(check):
    tool, *args = check.split()
    done = subprocess.run([BIN / tool, *args], cwd=DEPLOY, capture_output=True, text=True)
    assert done.returncode == 0 and "WARN" not in done.stdout, done.stdout + done.stderr


def test_the_manifests_have_a_pod_for_each_place():
    documents = yaml.safe_load_all((DEPLOY / "kubernetes.yaml").read_text())
    by_kind = {document["kind"]: document for document in documents}
    experiment = rennala.load(tomllib.loads(by_kind["ConfigMap"]["data"]["experiment.toml"]))
    assert experiment.size == by_kind["StatefulSet"]["spec"]["replicas"]
