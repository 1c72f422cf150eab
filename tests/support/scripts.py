"""`rennala launch` with local steps, where a simulation stands for the server and the workers."""

import sys
from contextlib import chdir
from functools import partial
from pathlib import Path
from unittest import mock

from rennala.loop.launch import ScriptLaunch
from rennala.script_request import Request
from rennala_core.folder.model_feed import ModelFeed
from rennala_core.loop.fed_model import Span
from rennala_core.loop.handover import HANDOVER
from rennala_core.runs.simulate import Simulation
from rennala_core.spec.loading import from_document
from rennala_server.run.recorder import span_of


def simulated_launcher(orders, **_):
    """Runs to the end at once, and leaves every round's model in the feed."""
    folder, feed = Path(orders.folder), ModelFeed(Path(orders.feed))
    with mock.patch.object(HANDOVER, "sharing", None), mock.patch.object(sys, "argv", []):
        simulation = Simulation(from_document(orders.experiment, "experiment", folder), folder)
        writer, replay = simulation.writer, simulation._replay
        problem, record = writer.task.problem, writer.record

        def record_and_feed(time, stepped, *rest):
            record(time, stepped, *rest)
            save = partial(problem.save_moving, replay.model.result)
            feed.put(span_of(writer.experiment, stepped), save)

        feed.put(Span(-1, 0, None), partial(problem.save, replay.model.result))
        writer.record = record_and_feed
        simulation.run(lambda summary: True)
    return mock.Mock(exit_code=0)


def launch(folder, script, *argv, out="out", **keys):
    """Returns the exit code. Without `adapt`, the server steps, as in a run that 0.1.0 began."""
    keys = {"workers": [{"count": 2, "power": 1}]} | keys
    request = Request(folder / script, list(map(str, argv)), None, keys)
    with (
        chdir(folder),
        mock.patch.multiple(sys, argv=[], path=[*sys.path]),
        mock.patch.dict("os.environ"),
        mock.patch("rennala.loop.followed_launch.Child", simulated_launcher),
        mock.patch("rennala.loop.sharing.is_followed", return_value=True),
        mock.patch("rennala.report.write_report"),
    ):
        return ScriptLaunch(request, None, folder / out, None, None).run()
