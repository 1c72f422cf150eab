import pytest

from harness import wait_for
from hosts import SERVER, hosts, skip_without_namespaces

ADDRESS = f"{SERVER}:7070"


@pytest.fixture
def network():
    skip_without_namespaces()
    with hosts(4) as made:
        yield made


def test_a_host_that_is_cut_off_is_not_waited_for_and_comes_back(lab, network):
    file = lab.write(
        rounds=10**6,
        problem={"kind": "quadratic", "noise": 0.1},
        method={"batch_size": 40},
        workers=[{"count": 2, "power": 100}, {"power": 100, "link": {"delay": 0.02}}],
    )
    home, *away = network
    server = lab.start("server", file, "--listen", ADDRESS, "--out", "out", prefix=home.prefix)
    workers = [lab.start("worker", ADDRESS, "--id", n, prefix=h.prefix) for n, h in enumerate(away)]

    def wait_for_rounds_of(expected):
        wait_for(lambda: [set(row["counts"]) for row in lab.out.rounds[-5:]] == [expected] * 5)

    wait_for_rounds_of({0, 1, 2})
    away[0].cut_off()
    wait_for_rounds_of({1, 2})
    assert not lab.out.events("leave")
    away[0].let_back()
    wait_for_rounds_of({0, 1, 2})
    lab.call("stop", ADDRESS, prefix=home.prefix)
    for process in server, *workers:
        process.wait()
    delayed, direct = (sum(row["counts"].get(w, 0) for row in lab.out.rounds) for w in (2, 1))
    assert delayed < 0.9 * direct
    lab.verify()
