"""The one place where a user's file becomes text."""

import bz2
import codecs
import gzip
import lzma
import os
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from rennala_core.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRAY = "[\udc80-\udcff]"
_PACKED: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_ARCHIVES = {
    rb"PK\x03\x04": "a zip archive or a spreadsheet; unpack it, or save it as CSV",
    rb".{257}ustar[\0 ]": "a tar archive; unpack it first",
    rb"\x28\xb5\x2f\xfd": "Zstandard data; unpack it first",
}
_HEAD_BYTES = 1 << 17


def read_text(path: Path, limit: int) -> str:
    return to_text(read_bytes(path, lambda head: limit), path)


def to_text(raw: bytes, path: Path) -> str:
    """The text in whichever encoding it was saved, with every line ending in \\n."""
    text = _decode(raw, path)
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def read_bytes(path: Path, limit_for: Callable[[bytes], int]) -> bytes:
    """Unpacked, if it is packed. The limit may depend on how the content begins."""
    try:
        with path.open("rb") as file:
            magic = file.peek(10)
            unpack = next((how for form, how in _PACKED.items() if re.match(form, magic)), None)
            stream = unpack(file) if unpack else file
            pieces = [stream.read(_HEAD_BYTES)]
            limit, size = limit_for(pieces[0]), len(pieces[0])
            if unpack or os.fstat(file.fileno()).st_size <= limit:
                while size <= limit and (piece := stream.read(1 << 24)):
                    pieces.append(piece)
                    size += len(piece)
                if size <= limit:
                    return b"".join(pieces)
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file; check the path") from None
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        reason = getattr(error, "strerror", None) or f"its packing is damaged ({error})"
        raise InputError(f"{path}: cannot be read: {reason}") from None
    raise InputError(
        f"{path}: is larger than the limit of {limit >> 20:,} MiB for its kind"
        + ", once unpacked" * bool(unpack)
        + "; use a smaller file"
    )


def _decode(raw: bytes, path: Path) -> str:
    for magic, what in _ARCHIVES.items():
        if re.match(magic, raw, re.DOTALL):
            raise InputError(f"{path}: holds {what}")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    head = raw[:4096]
    if not encoding and head.count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = "\0" if encoding else _decode_legacy(raw)
    if "\0" in text:
        raise InputError(f"{path}: is not a text file; save it as UTF-8 text")
    return text


def _decode_legacy(raw: bytes) -> str:
    """Windows-1252 where the odd bytes look like accents among Latin letters; else detect."""
    from charset_normalizer import from_bytes

    mixed = raw.decode("utf-8", "surrogateescape")
    if len(raw) - len(mixed) >= len(
        re.findall(_STRAY, mixed)
    ):  # UTF-8, but for a pasted byte or two
        return re.sub(_STRAY, lambda byte: _western(bytes([ord(byte[0]) & 0xFF])), mixed)
    sample = b"\n".join(line for line in raw[: 1 << 20].splitlines() if not line.isascii())
    high = bytes(byte >> 7 for byte in sample)
    if high.count(b"\1\1\1") * 10 > high.count(1) and (match := from_bytes(sample).best()):
        try:
            return raw.decode(match.encoding)
        except UnicodeDecodeError:
            pass
    return _western(raw)


def _western(raw: bytes) -> str:
    try:
        return raw.decode("cp1252")
    except UnicodeDecodeError:
        return raw.decode("latin-1")
