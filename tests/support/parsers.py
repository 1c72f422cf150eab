"""Wraps each of our parsers as a function of bytes. A parser may refuse, but never crash.

`make fuzz` guides a fuzzer through them, and test_parsers.py damages their samples.
"""

import shutil
from contextlib import suppress
from pathlib import Path

import numpy as np

import rennala
from rennala_core.codecs.sparse import Malformed, SparseFormat
from rennala_core.data import traces
from rennala_core.data.encoding import encode
from rennala_core.data.profiles import profile_of, reconcile
from rennala_core.data.sources import Reading, read_source
from rennala_core.folder.reader import RunFolder
from rennala_core.folder.tensors import load_checkpoint, load_start
from rennala_core.network.conditions import Conditions
from rennala_core.runs.record_checks import check_bookkeeping
from rennala_core.spec.cluster import powers_of
from rennala_core.spec.loading import from_document, parse_toml, to_toml
from rennala_proto import framing
from rennala_proto import rennala_pb2 as pb
from support.frames import frames_with

SAMPLE_RUN = Path(__file__).parents[1] / "formats" / "3"
CODEC = SparseFormat([1, 40, 300])
RUN_FILES = sorted(path.name for path in SAMPLE_RUN.iterdir())


def table(data, folder):
    (folder / "rows").write_bytes(data)
    reading = Reading("logistic", None, [], None)
    source = read_source(str(folder / "rows"), reading)
    rows = encode(source, reconcile([profile_of(source, reading)]))
    assert rows.features.shape[0] == len(rows) and np.isfinite(rows.targets).all()


def trace(data, folder, kinds=("trace", "pool")):
    (folder / "trace").write_bytes(data)
    traces._open.cache_clear()
    for kind in kinds:
        with suppress(rennala.InputError):
            power = {"kind": kind, "file": str(folder / "trace")}
            assert powers_of(rennala.load({"workers": [{"power": power}]}))[0].work(10) >= 0


def packets(data, folder):
    (folder / "trace").write_bytes(data)
    traces._open.cache_clear()
    link = {"bandwidth": {"kind": "packets", "file": str(folder / "trace")}}
    link = rennala.load({"workers": [{"link": link}]}).workers[0].link
    assert Conditions(link.as_plain_data(0, 0)).paths["up"].bandwidth.work(10) >= 0


def times(data, folder):
    rows = (b'"' + cell.replace(b'"', b"") + b'",1\n' for cell in data.split(b"\n"))
    trace(b"time,v\n" + b"".join(rows), folder, ["trace"])


def experiment(data, folder):
    if b":" in data or b"\\" in data:
        return  # it could name a module to import
    read = from_document(parse_toml(data.decode(errors="replace"), "e"), "e", folder)
    from_document(parse_toml(to_toml(read), "again"), "again", folder)


def frames(data, folder):
    incoming = framing.Incoming(lambda header: header.shape.size * header.shape.rows < 1000)
    with suppress(framing.ProtocolError):
        for frame in data.split(b"\xff\xff"):
            if whole := incoming.feed(frame):
                assert whole[1].size < 1000


def sparse(data, folder):
    message, decoded = np.frombuffer(data, np.uint8), np.zeros(1 + 40 + 300)
    with suppress(Malformed):
        if CODEC.check(message):
            CODEC.add(message, decoded)
            assert np.isfinite(decoded).all()


def run_folder(data, folder):
    """The first byte says which file the rest replaces."""
    name, run = RUN_FILES[data[0] % len(RUN_FILES)] if data else "none", folder / "run"
    if name == "experiment.toml":
        return  # which has a function of its own
    if not run.exists():
        shutil.copytree(SAMPLE_RUN, run)
    (run / name).write_bytes(data[1:])
    try:
        stored = RunFolder(run)
        repr((rennala.Result(run), stored.summary.ratio, stored.scores, stored.encoding))
        stored.powers()
        load_start(run)
        check_bookkeeping(stored, load_checkpoint(run).model.rounds, exactly=True)
    finally:
        if name in RUN_FILES:
            shutil.copy(SAMPLE_RUN / name, run / name)


def _frames():
    header = pb.Header(gradients=pb.Gradients(count=2))
    return b"\xff\xff".join(frames_with(np.ones((2, 3)), header))


SAMPLES = {
    table: [
        b'Title\nsize;"mass (g)";kind\ncm;g;\n1,5;3.750;a\n2;NA;b\n-3;12 g;a\nTotal;3.762;\n',
        b"a,low,yes\na,high,no\nb,low,yes\n",
        b'1.5  30\t"x y"\n2  40\t"z"\n3 50\t"z"\n',
        b"+1 1:0.5 3:1 # note\n-1 qid:2 2:1e-3\n",
        b"@relation r\n@attribute a real\n@attribute 'b c' {x,y}\n@data\n1,x\n{0 2, 1 y}\n",
    ],
    trace: [
        b"date,time,v\n2024-03-01,23:59:40,8\n2024-03-02,00:00:00,5 %\n",
        b"0,add,a\n60000,remove,a\n",
        b"hour,v\n21,1\n22,1\n23,2\n24,3\n25,4\n",
        b"Linux 6\n\n11:59:40 AM CPU %idle\n11:59:50 AM all 8.0\nAverage: all 4\n",
        b'{"metadata": {"gap_seconds": 60}, "data": [2, 1, 3]}',
        b'{"data": {"resultType": "matrix", "result": [{"metric": {}, "values": [[1, "8"]]}]}}',
    ],
    packets: [b"0\n2\n2\n48\n57\n"],
    times: [
        b"2024-03-31T00:59:00Z\n2024-03-31T03:00:00+02:00",
        b"31/01/2024 11:59 PM\n1 Feb 2024 00:00 UTC",
        b"1700000000000\n1700000060000",
        b"45352.0001\n45352.0002",
    ],
    experiment: [
        b'rounds = 1e3\nmethod = {name = "malenia", betas = [0.1, 0.2]}\nlocal.late = 2\n'
        b'[[workers]]\npower = {kind = "steps", times = [0, 1], values = [1, 0], period = 3}\n'
        b'link = {delay = 1, up.bandwidth = "1.5 Mbit/s", down.delay.kind = "sine"}\n'
        b'[[faults]]\nworker = [0]\nround = 2\n[[faults]]\nworker = "server"\n'
        b'[problem]\nsplit = 0.5\ndata = "a"\n'
    ],
    frames: [_frames()],
    sparse: [CODEC.encode(np.sin(np.arange(341)), size).tobytes() for size in (21, 60, 341)],
    run_folder: [bytes([i]) + (SAMPLE_RUN / name).read_bytes() for i, name in enumerate(RUN_FILES)],
}


def survive(parser, data, folder):
    with suppress(rennala.InputError, rennala.RunError):
        parser(data, folder)
