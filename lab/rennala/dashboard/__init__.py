"""The live page: a process of its own, between a browser and a server's operator RPCs."""

from importlib.util import find_spec

from rennala_core.errors import InputError


def require_libraries() -> None:
    if not all(map(find_spec, ("aiohttp", "plotly"))):
        raise InputError("the live page needs the extra: pip install '.[dashboard]'")
