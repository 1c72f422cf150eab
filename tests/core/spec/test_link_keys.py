import gzip
import tomllib

import pytest

import rennala
from rennala_core.network.conditions import Conditions
from rennala_core.spec.loading import to_toml


def with_link(link, **keys):
    return rennala.load({"workers": [{"power": 1, "link": link}], **keys})


def paths_of(link):
    return Conditions(with_link(link).workers[0].link).paths


@pytest.mark.parametrize(
    "text",
    ["100 Mbit/s", "100Mbps", "100 mbps", "12.5 MB/s", "12,5 MB/s", "0.1gbit", "1e5 kb/s", 1.25e7],
)
def test_a_bandwidth_is_read_as_people_write_it(text):
    assert with_link({"bandwidth": text}).workers[0].link.bandwidth == pytest.approx(1.25e7)


def test_each_direction_overrides_only_the_keys_that_it_names():
    link = {"delay": 0.02, "bandwidth": "1 MiB/s", "up": {"bandwidth": 5}, "down": {"delay": 0}}
    found = {way: (p.bandwidth.rate(0), p.latency(0)) for way, p in paths_of(link).items()}
    assert found == {"up": (5, 0.02), "down": (2**20, 0)}


@pytest.mark.parametrize(
    "saved",
    [
        b"0\n2\n2\n4\n",
        b"\xef\xbb\xbf0\r\n2\r\n2\r\n4",
        "0\r\n2\r\n2\r\n4\r\n".encode("utf-16"),
        b'ms\n"0"\n"2"\n"2"\n"4"\n\n',
        b",ms\n0,0.0\n1,2.0\n2,2.0\n3,4.0\n",
        gzip.compress(b"0\n2\n2\n4\n", mtime=0),
    ],
)
def test_a_trace_of_packets_repeats_however_it_was_saved(tmp_path, saved):
    (tmp_path / "trace.up").write_bytes(saved)
    table = {"kind": "packets", "file": str(tmp_path / "trace.up")}
    link = with_link({"bandwidth": table}).workers[0].link
    for each in link, link.as_plain_data(0, 0):
        work = Conditions(each).paths["up"].bandwidth.work
        packets = [work(ms / 1000) / 1500 for ms in (1, 2, 3, 4, 401)]
        assert packets == pytest.approx([2, 2, 4, 4, 402])
    assert "trace.up" not in link.as_plain_data(0, 0).model_dump_json()


def test_a_link_from_the_users_code_is_sent_as_numbers(tmp_path):
    (tmp_path / "ramp.py").write_text("def f(time, worker):\n    return worker + min(time, 2)\n")
    table = {"kind": "python", "function": f"{tmp_path}/ramp.py:f", "until": 1000}
    plain = with_link({"delay": table}).workers[0].link.as_plain_data(0, 3)
    assert len(plain.delay.times) < 30
    assert [Conditions(plain).paths["up"].latency(t) for t in (0.55, 900)] == pytest.approx(
        [3.55, 5]
    )


def test_the_stored_file_says_what_the_users_did():
    link = {"delay": {"kind": "sine", "mean": 1}, "up": {"bandwidth": "8 kbit/s"}}
    faults = [{"round": 2, "worker": [0], "kind": "delay", "jitter": 0.1, "direction": "up"}]
    experiment = with_link(link, faults=faults, server_link={"down": {"bandwidth": 5}})
    again = rennala.load(tomllib.loads(to_toml(experiment)))
    assert (again.workers, again.server_link) == (experiment.workers, experiment.server_link)
    assert again.faults[0].named == {"jitter": 0.1}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"workers": [{"link": {"bandwidth": "100M"}}]}, 'link.bandwidth: .*"100 Mbit/s"'),
        ({"workers": [{"link": {"bandwidth": "1,000 kbit/s"}}]}, "link.bandwidth: should be"),
        ({"workers": [{"link": {"up": {"delay": -1}}}]}, "link.up.delay"),
        ({"workers": [{"link": {"up": {"up": {}}}}]}, "unknown key 'up'"),
        ({"server_link": {"delay": 1}}, "unknown key 'delay'"),
        ({"faults": [{"worker": [0, 9]}]}, "there is no worker 9"),
        ({"faults": [{"worker": []}]}, "a list of them"),
        ({"faults": [{"at": 1, "round": 2}]}, "not both"),
        ({"faults": [{"every": 1}]}, "needs a duration"),
        ({"faults": [{"direction": "up"}]}, "a kill has no direction"),
        ({"chaos": {"together": 5}}, "chaos.together: 5 is more than the 4 workers"),
    ],
)
def test_a_bad_link_or_fault_is_named(keys, message):
    with pytest.raises(rennala.InputError, match=message):
        rennala.load(keys)


def test_packets_out_of_order_are_refused(tmp_path):
    (tmp_path / "t").write_text("5\n3\n")
    with pytest.raises(rennala.InputError, match="a millisecond on each line, in order"):
        paths_of({"bandwidth": {"kind": "packets", "file": str(tmp_path / "t")}})
