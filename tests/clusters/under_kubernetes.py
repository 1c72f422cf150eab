import json

import pytest
from cluster import (
    W,
    check_result,
    cluster,
    need_a_package,
    offline,
    podman_with_the_image,
    write_project,
)

import manual
from harness import Folder, wait_for

BUILD, PUSH, KEYS, SECRET, INSTALL, WAIT, FETCH, UNINSTALL, UPGRADE = manual.commands("Kubernetes")
# Two cores must hold a server and five workers.
SMALL = " --set server.resources.requests.cpu=100m --set worker.resources.requests.cpu=100m"


@pytest.fixture
def kube(lab):
    project = write_project(lab.path / "project")
    need_a_package(project)
    (project / "stray.key").touch()
    with podman_with_the_image(project) as podman:
        podman.sh(offline(BUILD))
        assert "stray.key" not in podman.sh("docker run --rm --network none --entrypoint ls $IMAGE")
        print(podman.sh("docker inspect -f 'the project: {{.Size}}' $IMAGE"))
        podman.sh(f"podman save -q -m -o {W}/images.tar $IMAGE localhost/pause")
    with cluster("kubernetes", project) as kube:
        kube.sh(f"ctr -n k8s.io images import {W}/images.tar; rm {W}/images.tar")  # as PUSH does
        kube.sh(f"{KEYS}; {SECRET}")
        try:
            yield kube
        finally:
            print(kube.sh("kubectl get jobs,pods,pvc"))


def volume_for(kube, name):
    """This cluster has no StorageClass. Returns the run's folder, as the node has it."""
    (folder := kube.folder.parent / f"volume-{name}").mkdir()
    node = {"key": "kubernetes.io/hostname", "operator": "In", "values": ["node"]}
    spec = {
        "capacity": {"storage": "5Gi"},
        "accessModes": ["ReadWriteOnce"],
        "claimRef": {"namespace": "default", "name": f"{name}-runs"},
        "local": {"path": str(folder)},
        "nodeAffinity": {"required": {"nodeSelectorTerms": [{"matchExpressions": [node]}]}},
    }
    volume = {"apiVersion": "v1", "kind": "PersistentVolume", "metadata": {"name": name}}
    kube.sh(f"kubectl create -f - <<<'{json.dumps(volume | {'spec': spec})}'")
    return Folder(folder / name)


def running(kube, job=None):
    flags = f"--field-selector status.phase=Running {f'-l job-name={job}' if job else ''}"
    return kube.sh(f"kubectl get pods {flags} -o name 2>/dev/null").replace("pod/", "").split()


def evict(kube, pod):
    eviction = {"apiVersion": "policy/v1", "kind": "Eviction", "metadata": {"name": pod}}
    path = f"/api/v1/namespaces/default/pods/{pod}/eviction"
    kube.sh(f"kubectl create --raw {path} -f - <<<'{json.dumps(eviction)}'")


def test_a_release_trains_survives_grows_ends_and_comes_back(lab, kube):
    run = volume_for(kube, "first")
    kube.sh(INSTALL + SMALL)
    run.wait_for_gradients(0, 1)
    worker = running(kube, "first-worker")[0]
    said = kube.sh(
        f"kubectl exec {worker} -- sh -c 'echo $OMP_NUM_THREADS; df -m /dev/shm'"
    ).split()
    assert said[0] == "1" and int(said[-5]) > 64

    def wait_for_joins(more, strike):
        joins = len(run.events("join"))
        strike()
        wait_for(lambda: len(run.events("join")) >= joins + more)
        run.wait_for_gradients(0, 1)

    # The cluster has a process namespace of its own, so these can match no other process.
    wait_for_joins(1, lambda: kube.sh("pkill -KILL -n -f 'bin/rennala [w]orker'"))
    wait_for_joins(1, lambda: evict(kube, running(kube, "first-worker")[0]))
    wait_for_joins(2, lambda: evict(kube, running(kube, "first-server")[0]))
    counted = "kubectl get job first-server first-worker -o jsonpath='{..failed}{..succeeded}'"
    assert not kube.sh(counted)
    wait_for_joins(2, lambda: kube.sh("pkill -KILL -f 'bin/rennala [s]erver'"))
    kube.sh(UPGRADE)
    run.wait_for_gradients(2, 3, 4)

    for pod in running(kube, "first-worker"):
        kube.sh(f"kubectl exec {pod} -- touch hurry")
    kube.sh(WAIT)
    assert not running(kube)
    kube.sh(f"{UNINSTALL}; {FETCH}")
    assert not running(kube)
    check_result(lab, Folder(kube.folder / "runs" / "first"))

    kube.sh(INSTALL + SMALL)  # on the volume that was kept
    kube.sh(WAIT)
    assert "already finished" in kube.sh("kubectl logs job/first-server")

    second = volume_for(kube, "second")
    kube.sh(INSTALL.replace("first", "second") + SMALL + " --set 'server.args={--set=rounds=3}'")
    kube.sh(f"{WAIT}; {FETCH}".replace("first", "second"))
    assert (
        second.summary["rounds"] == Folder(kube.folder / "runs" / "second").summary["rounds"] == 3
    )

    volume_for(kube, "bad")
    bad = " --set 'server.args={--set=rouds=3}' --set worker.wait=5"
    kube.sh(INSTALL.replace("first", "bad") + SMALL + bad)
    kube.sh("kubectl wait --for=condition=failed --timeout=10m job/bad-server job/bad-worker")
    assert "did you mean 'rounds'" in kube.sh("kubectl logs job/bad-server")
    assert not running(kube)
