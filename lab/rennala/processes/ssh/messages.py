"""What the launcher and an agent say to each other, in lines of JSON on ssh's own streams."""

import hashlib
import json
from functools import cache
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

from rennala.processes.shipping import PACKAGES, Shipped

MARK = "@rennala "  # sets an agent's lines apart from whatever a login shell prints
HEARTBEAT = 2.0  # seconds between the launcher's empty lines
SILENCE = 40.0  # seconds without a heartbeat, after which an agent ends its workers


class AgentOrders(NamedTuple):
    """Tells an agent which workers to start, and gives it their key and code."""

    ranks: list[int]
    host: str | None  # the server's; None means the host that ssh came from
    port: int
    key: str
    device: str | None
    code: list[Shipped]  # from `code_for_workers`
    folders: list[str]  # the agent works in the first of these that exists
    replaces: str | None  # the previous agent's temporary folder, which is to be removed
    environment: dict[str, str]  # variables for the workers, from --env


def marked(**fields: Any) -> str:
    """Returns an agent's message as a line for the launcher."""
    return MARK + json.dumps(fields)


@cache
def build() -> str:
    """Returns the version with a digest of the code, since two clones of one version may differ."""
    digest = hashlib.sha256()
    for spec in map(find_spec, PACKAGES):
        assert spec and spec.origin
        for file in sorted(Path(spec.origin).parent.rglob("*.py")):
            digest.update(file.read_bytes())
    return f"{version('rennala')} ({digest.hexdigest()[:8]})"
