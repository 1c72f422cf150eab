"""`make containers`: the image and the Compose file's own commands, under podman.

It needs no registry. The base image is a minimal Debian from debootstrap, the build installs from
wheels that pip fetched beforehand, and each container gets one of the tests' network namespaces.
"""

import secrets
import shutil
import subprocess
import sys
import tempfile

import pytest
import yaml

from harness import PATIENCE, RENNALA, ROOT, Folder, wait_for
from hosts import SERVER, hosts

BASE, IMAGE = "localhost/rennala-base", "localhost/rennala"
PODMAN = ["podman", "--runtime", "runc", "--cgroup-manager", "cgroupfs"]
LIMITS = ["--ulimit", "nofile=1024:1024", "--ulimit", "nproc=1024:1024"]


def podman(*args):
    return subprocess.check_output(
        [*PODMAN, *map(str, args)], text=True, timeout=10 * PATIENCE
    ).strip()


def build_image(scratch, host):
    if subprocess.run([*PODMAN, "image", "exists", BASE], timeout=10 * PATIENCE).returncode:
        with tempfile.TemporaryDirectory() as root:
            include = "--include=python3,python3-venv"
            subprocess.run(
                ["debootstrap", "--variant=minbase", include, "bookworm", root],
                check=True,
                timeout=10 * PATIENCE,
            )
            unwanted = ["--exclude=./var/cache/apt", "--exclude=./var/lib/apt/lists"]
            subprocess.run(
                ["tar", "-C", root, *unwanted, "-cf", scratch / "base.tar", "."],
                check=True,
                timeout=10 * PATIENCE,
            )
        podman("import", "--change", "ENV PATH=/usr/bin:/bin", scratch / "base.tar", BASE)
    wheels = scratch / "wheels"
    subprocess.run(
        [sys.executable, "-m", "pip", "wheel", "-q", "-w", wheels, ROOT, "hatchling"],
        check=True,
        timeout=10 * PATIENCE,
    )
    arguments = [f"BASE={BASE}", "PIP_NO_INDEX=1", "PIP_FIND_LINKS=/wheels"]
    podman(
        *("build", "--pull=never", *LIMITS, "--network", f"ns:/run/netns/{host.name}"),
        *(f"--build-arg={argument}" for argument in arguments),
        *(
            "--volume",
            f"{wheels}:/wheels:ro",
            "-f",
            ROOT / "deploy" / "Dockerfile",
            "-t",
            IMAGE,
            ROOT,
        ),
    )
    print(f"\nthe image is {int(podman('inspect', '-f', '{{.Size}}', IMAGE)) / 1e6:.0f} MB")


def start(compose, service, folder, host):
    service = compose["services"][service]
    mounts = [
        f"{folder / compose['secrets'][s]['file']}:/run/secrets/{s}:ro" for s in service["secrets"]
    ]
    mounts += [f"{folder}/{volume}" for volume in service.get("volumes", [])]
    return podman(
        *("run", "--detach", "--pull=never", *LIMITS, f"--name=rennala-{secrets.token_hex(4)}"),
        *("--network", f"ns:/run/netns/{host.name}", f"--add-host=server:{SERVER}"),
        *(f"--env={name}={value}" for name, value in service.get("environment", {}).items()),
        *(f"--volume={mount}" for mount in mounts),
        *(IMAGE, *service["command"]),
    )


@pytest.mark.timeout(1800)
def test_a_run_in_containers_survives_a_killed_worker_and_a_killed_server(tmp_path):
    compose = yaml.safe_load((ROOT / "deploy" / "compose.yaml").read_text())
    shutil.copy(ROOT / "deploy" / "experiment.toml", tmp_path)
    subprocess.run([RENNALA, "credentials", tmp_path / "keys"], check=True, timeout=10 * PATIENCE)
    (tmp_path / "runs").mkdir()
    for path in tmp_path / "runs", *(tmp_path / "keys").iterdir():
        shutil.chown(path, 1000)
    run, containers = Folder(tmp_path / "runs" / "run"), []
    with hosts(4) as (home, *away):
        build_image(tmp_path, home)
        try:
            containers.append(server := start(compose, "server", tmp_path, home))
            for host in away:
                containers.append(start(compose, "worker", tmp_path, host))
            for victim, joins in (containers[1], 4), (server, 7):
                run.wait_for_rounds(60)
                podman("kill", victim)
                assert podman("wait", victim) == "137"
                podman("start", victim)
                wait_for(lambda joins=joins: len(run.events("join")) == joins)
            assert podman("exec", server, "id", "-u") == "1000"
            assert [podman("wait", container) for container in containers] == ["0"] * 4
        finally:
            for container in containers:
                subprocess.run([*PODMAN, "logs", "--tail=5", container], timeout=10 * PATIENCE)
                podman("rm", "--force", container)
        mount = f"--volume={tmp_path}/runs:/runs"
        said = podman("run", "--rm", "--network=none", *LIMITS, mount, IMAGE, "verify", "run")
    print(said)
    assert said.startswith("verified: 600 rounds") and len(run.events("resume")) == 1
    assert run.summary["metrics"]["accuracy"] > 0.9
