import re
import signal
import urllib.request
from dataclasses import replace

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from prometheus_client.parser import text_string_to_metric_families

from rennala_proto import rennala_pb2 as pb
from rennala_proto.address import Address
from rennala_proto.credentials import Credentials
from rennala_proto.dialing import Dialer
from rennala_proto.rennala_pb2_grpc import OperatorStub
from support.harness import PATIENCE, wait_for

ENDLESS = {"rounds": 10**6, "problem": {"kind": "chain"}, "method": {"batch_size": 4}}


def key(name):
    return "--credentials", f"{name}.key"


def test_only_the_right_key_opens_each_door_and_the_run_goes_on(lab):
    lab.call("credentials", "ours")
    lab.call("credentials", "theirs")
    workers = [{"power": 100, "link": {"delay": 0.001}}]
    server = lab.serve(*key("ours/server"), **ENDLESS, workers=workers)
    address = server.address
    worker = lab.start("worker", address, *key("ours/worker"))
    lab.out.wait_for_rounds(1)
    for command, flags, message in [
        ("stop", (), "requires a key"),
        ("worker", (), "requires a key"),
        ("stop", key("theirs/operator"), "does not belong with this key"),
        ("worker", key("theirs/worker"), "does not belong with this key"),
        ("stop", key("ours/worker"), "needs operator.key, and was made with the worker's key"),
        ("worker", key("ours/operator"), "needs worker.key"),
    ]:
        assert message in lab.call(command, address, *flags, expect=2).stderr

    # A client that does trust the server is still refused by it, with no key or with another run's.
    ours, theirs = (Credentials.read(lab.path / run / "operator.key") for run in ("ours", "theirs"))
    for client in replace(theirs, authority=ours.authority), replace(ours, key="", certificate=""):
        channel = Dialer(Address.parse(address), client).blocking_channel()
        with channel, pytest.raises(grpc.RpcError, match="UNAVAILABLE"):
            OperatorStub(channel).Stop(pb.StopRequest(), timeout=PATIENCE)

    lab.out.wait_for_rounds(3)
    secret = Credentials.read(lab.path / "ours" / "worker.key").key.splitlines()[2]
    (child,) = worker.descendants
    assert secret not in repr((child.cmdline(), child.environ()))
    lab.call("stop", address, *key("ours/operator"))
    for text in (
        server.wait(),
        worker.wait(),
        *(p.read_text("latin-1") for p in lab.out.path.iterdir()),
    ):
        assert secret not in text and "PRIVATE KEY" not in text


def test_a_worker_refuses_a_server_with_no_key_or_only_a_workers(lab):
    lab.call("credentials", ".")
    server = lab.serve(**ENDLESS)
    assert "cannot prove" in lab.call("worker", server.address, *key("worker"), expect=2).stderr
    forged = (lab.path / "worker.key").read_text().replace("rennala worker", "rennala server")
    (lab.path / "forged.key").write_text(forged)
    impostor = lab.start("server", "experiment.toml", "--listen", "127.0.0.1:0", *key("forged"))
    said = lab.call("worker", impostor.address, *key("worker"), expect=2).stderr
    assert "does not belong with this key" in said


def test_keys_are_private_never_overwritten_and_needed_off_loopback(lab):
    lab.call("credentials", "keys", umask=0)
    modes = {path.name: path.stat().st_mode & 0o777 for path in (lab.path / "keys").iterdir()}
    assert modes == dict.fromkeys(["server.key", "worker.key", "operator.key"], 0o600)
    assert "never overwritten" in lab.call("credentials", "keys", expect=2).stderr
    for flags, message in [
        (("--listen", "0.0.0.0:0"), "--insecure"),
        (key("keys/worker"), "use server.key"),
        (("--credentials", "experiment.toml"), "is not a whole key file"),
    ]:
        assert message in lab.call("server", lab.write(**ENDLESS), *flags, expect=2).stderr
    assert not (lab.path / "runs").exists()


def test_health_and_metrics(lab):
    server = lab.serve("--metrics", "0", **ENDLESS, workers=[{"power": 200}, {"power": 0.01}])
    with Dialer(Address.parse(server.address)).blocking_channel() as channel:
        reply = health_pb2_grpc.HealthStub(channel).Check(
            health_pb2.HealthCheckRequest(), timeout=PATIENCE
        )
    assert reply.status == health_pb2.HealthCheckResponse.SERVING
    for number in 0, 1:
        lab.start("worker", server.address, "--id", number)
    url = re.search(r"metrics at (\S+)", server.output)[1]

    def scrape():
        text = (
            urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url).read().decode()
        )
        samples = (s for family in text_string_to_metric_families(text) for s in family.samples)
        found = {(s.name.removeprefix("rennala_"), *s.labels.values()): s.value for s in samples}
        return found if found["rounds_total",] >= 20 else None

    found = wait_for(scrape)
    assert found["gradients_used_total", "0"] == 4 * found["rounds_total",]
    assert found["gradients_used_total", "1"] == 0 and found["lag_seconds",] > 0
    assert found["gradients_dropped_total", "1"] == 0  # it has never finished one


def test_after_sigterm_the_server_has_saved_and_its_workers_await_the_next(lab):
    server = lab.serve(**ENDLESS, workers=[{"power": 200}])
    worker = lab.start("worker", server.address)
    lab.out.wait_for_rounds(3)
    spare = lab.start("worker", server.address)
    spare.wait_to_say("no rank is free")
    server.popen.send_signal(signal.SIGTERM)
    server.wait(expect=130)
    assert lab.out.summary["status"] == "stopped" and lab.out.summary["rounds"] == len(
        lab.out.rounds
    )
    spare.wait_to_say("it has saved and stopped")
    spare.popen.terminate()
    spare.wait()
    successor = lab.start("server", "--resume", "out", "--listen", server.address)
    lab.out.wait_for_rounds(3)
    worker.popen.send_signal(signal.SIGTERM)
    worker.wait()
    successor.wait_to_say("worker 0 left")
