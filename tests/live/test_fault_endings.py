"""What the pages and the modelled times say when a fault outlasts its run, or its worker."""

import signal
import tomllib

import pytest
from playwright.sync_api import expect

from support.browser import Site, needs_chromium, new_page
from support.harness import ENDLESS, wait_for

MINIBATCH = {"problem": {"kind": "chain"}, "method": {"name": "minibatch", "batch_size": 2}}
LINKED = [{"count": 2, "power": 20, "link": {}}]
FRAGILE = """
import os, numpy

class Fragile:
    def __init__(self, worker, workers): pass
    def initial_point(self): return numpy.ones(2)
    def gradient(self, x, rng): return os._exit(2) if os.path.exists("break") else x
"""


def test_a_partition_halts_a_run_and_ends_when_that_is_resumed(lab):
    run = lab.launch(rounds=ENDLESS, workers=LINKED, **MINIBATCH)
    lab.out.wait_for_rounds(3)
    assert lab.status(run.address)["seconds_left"] > ENDLESS / 20 / 2
    lab.call("fault", run.address, "partition", "--worker", "1")
    usual = lab.status(run.address)["time"] / 3
    wait_for(lambda: lab.status(run.address)["workers"][1]["silent"] > 2 + 3 * usual)
    lab.call("stop", run.address)
    assert " left  " in run.wait()
    lab.call("report", "out")
    assert "Halted by a fault: worker 1 was cut off" in (lab.out.path / "report.html").read_text()

    run = lab.start("run", "--resume", "out")
    wait_for(lambda: lab.out.events("resume"))
    lab.out.wait_for_rounds(5)
    lab.call("stop", run.address)
    run.wait()
    assert lab.out.summary["modelled"] is not None
    replay = lab.out.path / "replay.toml"
    assert all("duration" in each for each in tomllib.loads(replay.read_text())["faults"])


def test_a_partition_ends_when_its_worker_is_replaced(lab):
    faults = [{"round": 2, "worker": 1, "kind": "partition"}]
    server = lab.serve(rounds=10, workers=LINKED, faults=faults, **MINIBATCH)
    _, struck = (lab.start("worker", server.address, "--id", rank) for rank in (0, 1))
    wait_for(lambda: lab.out.events("fault"))
    struck.popen.kill()
    wait_for(lambda: lab.out.events("leave", worker=1))
    lab.start("worker", server.address, "--id", 1)
    server.wait()
    (fault,) = tomllib.loads((lab.out.path / "replay.toml").read_text())["faults"]
    (reset,) = lab.out.events("reset", worker=1)
    assert fault["at"] + fault["duration"] == pytest.approx(reset["time"])
    assert lab.out.summary["modelled"] > reset["time"]


@needs_chromium
def test_the_page_has_the_servers_faults_its_silence_and_the_true_ending(lab):
    faults = [{"round": 2, "worker": "server", "kind": "freeze", "duration": 0.2}]
    file = lab.write(rounds=ENDLESS, workers=LINKED, faults=faults, **MINIBATCH)
    run = lab.start("run", file, "--out", "out", "--dashboard")
    site = Site(run)
    with new_page(390, 800) as page:
        page.goto(site.url)
        expect(page.locator("#fault-list")).to_contain_text("freeze of the server, from")
        expect(page.locator("#server-lane rect")).to_have_count(1)
        expect(page.locator("#lanes rect[data-kind=freeze]")).to_have_count(0)

        page.locator("#worker-0").get_by_role("button", name="More").click()
        page.select_option("[name=kind]", "delay")
        page.get_by_label("Seconds").fill(".5")
        page.get_by_role("button", name="Strike").click()
        expect(page.locator("#more-error")).to_contain_text("needs a delay")
        page.get_by_label("Jitter").fill(".01")
        page.get_by_role("button", name="Strike").click()
        expect(page.locator("#fault-list")).to_contain_text("delay of worker 0")
        page.locator("#worker-1").get_by_role("button", name="More").click()
        expect(page.get_by_label("Seconds")).to_have_value("")
        page.get_by_role("button", name="Close").click()

        port = int(run.address.rpartition(":")[2])
        (server,) = (
            each
            for each in run.descendants
            if any(c.laddr.port == port and c.status == "LISTEN" for c in each.net_connections())
        )
        server.send_signal(signal.SIGSTOP)
        expect(page.locator("#outage")).to_contain_text("may be frozen")
        server.send_signal(signal.SIGCONT)
        expect(page.locator("#status")).to_have_text("running")
    assert lab.out.events("fault", worker=0)[0]["seconds"] == 0.5


def test_the_page_of_a_run_whose_workers_all_died_has_its_summarys_ending(lab):
    (lab.path / "model.py").write_text(FRAGILE)
    run = lab.launch(
        rounds=ENDLESS,
        problem={"kind": "python", "factory": "model.py:Fragile"},
        workers=[{"power": 20}],
    )
    site = Site(lab.start("dashboard", run.address))
    site.state(lambda state: state["round"])
    (lab.path / "break").touch()
    run.wait(expect=2)
    state = site.state(lambda state: state["status"] != "running")
    summary = lab.out.summary
    assert (state["status"], state["reason"]) == (summary["status"], summary["reason"])
    assert "too few workers" in state["reason"] and state["folder"] == str(lab.out.path)


def test_spare_ranks_are_not_in_trouble(lab):
    server = lab.serve(rounds=ENDLESS, problem={"kind": "chain"}, max_workers=9, workers=[{}])
    for rank in 0, 5:
        lab.start("worker", server.address, "--id", rank)
    site = Site(lab.start("dashboard", server.address))
    state = site.state(lambda state: state["states"] == "wuuuuw", "troubled=true")
    assert not state["lanes"] and not state["faults"]
