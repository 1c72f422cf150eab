"""Runs a script in this process under `rennala launch`, and ends its run however it ends."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from rennala.console import log, say
from rennala.loop.shared_steps import Stalled
from rennala.loop.sharing import ScriptSharing
from rennala.processes.orders import LaunchOptions
from rennala.processes.runtime import FAILED
from rennala.script_request import Request
from rennala_core.errors import InputError, RunError, user_traceback
from rennala_core.folder.summary import Status
from rennala_core.loop.handover import HANDOVER
from rennala_core.loop.libraries import patch_libraries
from rennala_core.problems.pytorch.seeding import seeded
from rennala_core.problems.scripts.running import run_script

_HOW = (
    "`rennala launch` needs a call of rennala.distribute(), as the tutorial shows, or of Hugging "
    "Face's Trainer.train() or Lightning's Trainer.fit()"
)


@dataclass
class ScriptLaunch:
    request: Request
    options: LaunchOptions
    out: Path | None
    resume: Path | None
    micro_batch: int | None

    def run(self) -> int:
        """Runs the script to its end, and returns the exit code."""
        request, options = self.request, self.options
        sharing = self._sharing = ScriptSharing(request, options, self.out, self.resume)
        sharing.micro_batch = self.micro_batch
        HANDOVER.sharing = sharing
        patch_libraries()
        try:
            code = self._run_script()
        except KeyboardInterrupt:
            self._end_loop("stopped", "it was interrupted")
            raise
        except (InputError, RunError) as error:
            self._end_loop("stalled" if isinstance(error, Stalled) else "failed", str(error))
            raise
        finally:
            HANDOVER.sharing = None
        if code:
            self._end_loop("failed", f"the script ended with exit code {code}")
        elif self._has_trained:
            self._end_loop("finished", None)
        elif not {"-h", "--help"} & set(self.request.argv):
            raise InputError(
                f"{self.request.script.name} has ended, and rennala trained nothing. {_HOW}"
            )
        return code

    def _run_script(self) -> int:
        try:
            # It is seeded as in the other processes, so that all make the same split.
            with seeded(self.request.load().seed), self._telling_a_plain_loop():
                run_script(self.request.script, self.request.argv)
        except (InputError, RunError):
            raise
        except Exception as error:
            say(user_traceback(error))
            return FAILED
        except SystemExit as leaving:
            if isinstance(leaving.__context__, KeyboardInterrupt):  # as Lightning does
                raise leaving.__context__ from None
            if not isinstance(leaving.code, int | None):
                say(str(leaving.code))
                return FAILED
            return leaving.code or 0
        return 0

    @contextmanager
    def _telling_a_plain_loop(self) -> Iterator[None]:
        """Warns at the script's first `backward()`, if rennala has been given nothing by then."""
        backward: Any = torch.Tensor.backward

        def first_backward(*args: Any, **keys: Any) -> Any:
            torch.Tensor.backward = backward  # type: ignore[method-assign]
            if not self._has_trained:
                log.warning(
                    "warning: this backward() runs in one process, as under python. %s", _HOW
                )
            return backward(*args, **keys)

        torch.Tensor.backward = first_backward  # type: ignore[method-assign]
        try:
            yield
        finally:
            torch.Tensor.backward = backward  # type: ignore[method-assign]

    @property
    def _has_trained(self) -> bool:
        return self._sharing.launch is not None

    def _end_loop(self, status: Status, reason: str | None) -> None:
        if self._sharing.launch:
            self._sharing.launch.end(status, reason)
