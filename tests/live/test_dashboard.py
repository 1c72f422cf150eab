import re
import signal

from playwright.sync_api import expect

from support.browser import Site, needs_chromium, new_page
from support.harness import ENDLESS, free_address, is_gone, wait_for

NASTY = "<img src=x onerror=document.title='run'><a href='//x'>y</a>"
MODEL = f"""
import os
import numpy as np

class Problem:
    def __init__(self, worker, workers):
        self.fails = worker == 0
    def initial_point(self):
        return np.ones(2)
    def gradient(self, x, rng):
        if self.fails and x[0] != 1 and not os.path.exists("failed"):
            os.mkdir("failed")
            raise ValueError({NASTY!r})
        return x + rng.normal(size=2)
    def evaluate(self, x):
        return {{"loss": float(x @ x), {NASTY!r}: 7.0}}
"""
SMALL = {"rounds": ENDLESS, "problem": {"kind": "quadratic"}, "method": {"batch_size": 4}}


@needs_chromium
def test_in_chromium_a_run_is_watched_struck_healed_and_stopped(lab):
    (lab.path / "model.py").write_text(MODEL)
    problem = {"kind": "python", "factory": "model.py:Problem"}
    workers = [{"power": 20}, {"power": 20, "link": {}}]
    file = lab.write(**SMALL | {"problem": problem}, workers=workers)
    run = lab.start("run", file, "--out", "out", "--dashboard")
    site, asked = Site(run), []
    with new_page() as page:
        page.on("request", lambda request: asked.append(request.url))
        page.goto(site.url)
        expect(page.locator("#round")).to_have_text(re.compile("^[1-9]"))
        expect(page.locator("#round")).not_to_have_text(page.inner_text("#round"))
        expect(page.locator("#times .legendtext")).to_have_text(
            ["measured", "modelled", "predicted"]
        )

        expect(page.locator("#warnings")).to_contain_text(NASTY)
        page.select_option("#metric", NASTY)
        expect(page.locator("#score-name")).to_have_text(NASTY)
        expect(page.locator("#score")).to_have_text("7")
        assert page.title() == "rennala" and not page.locator("img, a").count()

        near, far = page.locator("#worker-0"), page.locator("#worker-1")
        near.get_by_role("button", name="Partition").click()
        expect(page.locator("#answer")).to_contain_text("link = {}")
        far.get_by_role("button", name="Partition").click()
        expect(far.locator(".faults")).to_have_text("partition")
        expect(far.locator(".state")).to_contain_text("silent")
        expect(far.locator("rect[data-kind=partition]")).to_have_count(1)
        far.get_by_role("button", name="Heal").click()
        expect(far.locator(".faults")).to_have_text("")
        expect(far.locator(".state")).to_have_text("connected")

        far.get_by_role("button", name="More").click()
        page.select_option("[name=kind]", "delay")
        page.get_by_label("Bandwidth").fill("8 Mbit/s")
        page.get_by_role("button", name="Strike").click()
        expect(far.locator(".faults")).to_have_text("delay")
        page.get_by_role("button", name="Heal all").click()
        expect(far.locator(".faults")).to_have_text("")
        near.get_by_role("button", name="More").click()
        page.get_by_label("Power").fill("33")
        page.get_by_role("button", name="Set power").click()
        expect(near).to_contain_text("power 33/s")
        near.get_by_role("button", name="Cancel").click()
        expect(page.locator("#answer")).to_contain_text("Worker 0 dropped")

        children = run.descendants
        page.get_by_role("button", name="Stop").click()
        run.wait()
    assert all(url.startswith(site.url) for url in asked)
    assert wait_for(lambda: all(map(is_gone, children)))
    faults = [(event["kind"], event.get("link")) for event in lab.out.events("fault", worker=1)]
    assert faults == [("partition", None), ("delay", {"bandwidth": 1e6})]
    assert lab.out.summary["status"] == "stopped" and lab.out.events("cancel", worker=0)
    lab.verify()


@needs_chromium
def test_in_chromium_any_of_a_thousand_workers_can_be_found_on_a_phone(lab):
    server = lab.serve(**SMALL, min_workers=1, workers=[{"count": 1000, "power": 20}])
    lab.start("worker", server.address, "--id", 700)
    site = Site(lab.start("dashboard", server.address))
    with new_page(390, 800) as page:
        page.goto(site.url)
        expect(page.locator("#census")).to_have_text("1 well, 999 absent")
        page.get_by_label("Go to").fill("700")
        expect(page.locator(".lane .state").first).to_have_text("connected")
        page.get_by_role("button", name="Next").click()
        expect(page.locator(".lane .name").first).to_have_text("Worker 712")
        assert page.locator("#lanes .lane").count() == 12
        assert page.evaluate("document.documentElement.scrollWidth") <= 390
        lab.call("stop", server.address)
        expect(page.locator("#status")).to_have_text("stopped")
    assert len(site.ask("state")[1]) < 100_000


def test_requests_with_no_secret_or_from_another_host_or_origin_are_refused(lab):
    server = lab.serve(**SMALL)
    site = Site(lab.start("dashboard", server.address))
    port, stop = site.host.rpartition(":")[2], {"action": "stop"}
    wrong = site.path[:-2] + ("a/" if site.path[-2] != "a" else "b/")
    for path, body in ("", None), ("state", None), ("page.js", None), ("press", stop):
        for prefix in "/", "//", wrong, "/%C3%A9/":
            assert site.ask(prefix + path, body)[0] == 403
        for host in f"other.invalid:{port}", f"127.0.0.1.other.invalid:{port}", "127.0.0.1:1":
            assert site.ask(path, body, Host=host)[0] == 403
            assert site.ask(path, body, Origin=f"http://{host}")[0] == 403
            assert site.ask(path, body, Host=host, Origin=f"http://{host}")[0] == 403
        assert site.ask(path, body, Origin="null")[0] == 403
    assert site.ask("../web.py")[0] == site.ask("%2e%2e/web.py")[0] == 404
    for bad in {"action": "fly"}, {"action": "cancel"}, {"action": "heal", "worker": 9}:
        assert site.ask("press", bad)[0] == 400
    assert lab.status(server.address)["status"] == "running"
    assert site.ask("", Host=f"localhost:{port}")[0] == 200
    assert site.ask("press", stop, Origin=f"http://{site.host}")[0] == 200
    server.wait()


def test_the_page_has_the_whole_history_when_opened_late_and_after_a_restart(lab):
    lab.call("credentials", "keys")
    address, operator = free_address(), ("--credentials", "keys/operator.key")
    file = lab.write(**SMALL | {"method": {"name": "malenia"}}, workers=[{"count": 2, "power": 99}])
    serve = "server", file, "--resume", "out", "--listen", address, "--credentials"
    server = lab.start(*serve, "keys/server.key")
    workers = [
        lab.start("worker", address, "--id", n, "--credentials", "keys/worker.key") for n in (0, 1)
    ]
    lab.out.wait_for_rounds(10)
    assert "requires a key" in lab.call("dashboard", address, expect=2).stderr
    said = lab.call("dashboard", address, *operator, "--listen", "0.0.0.0:0", expect=2).stderr
    assert "stays on loopback" in said
    dashboard = lab.start("dashboard", address, *operator)
    site = Site(dashboard)
    assert site.state(lambda state: state["curves"])["curves"][0][0] == 1

    server.popen.kill()
    assert site.state(lambda state: state["outage"])["curves"]
    lab.start(*serve, "keys/server.key")
    site.state(lambda state: not state["outage"] and state["states"] == "ww")
    lab.out.wait_for_rounds(3)
    workers[1].popen.kill()
    site.state(lambda state: "waiting for worker 1 (absent)" in state["waits_for"])
    assert [lane["id"] for lane in site.state(bool, "troubled=true")["lanes"]] == [1]
    lab.call("stop", address, *operator)

    state, rows = site.state(lambda state: state["outage"]), lab.out.rounds
    assert state["status"] == "stopped" and state["curves"][0][-1] == len(rows)
    for number, *times in zip(*state["curves"][:3], strict=True):
        assert times == [rows[number - 1]["time"], rows[number - 1]["predicted"]]
    width, rates = state["lanes"][0]["used_rates"]
    whole = int(rows[-1]["time"] / width)
    counts = sum(r["counts"][0] for r in rows if r["time"] <= whole * width)
    assert (
        0.99 * counts
        <= sum(rates[:whole]) * width
        <= 1.01 * (counts + max(r["counts"][0] for r in rows))
    )
    dashboard.popen.send_signal(signal.SIGINT)
    assert "Traceback" not in dashboard.wait(130)


def test_an_address_with_no_server_is_named(lab):
    address = free_address()
    assert f"no server answers at {address}" in lab.call("dashboard", address, expect=1).stderr
