"""The one place where a user's file becomes text."""

import codecs
import re
import stat
from pathlib import Path

from rennala_core.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRAY = "[\udc80-\udcff]"
_ARCHIVES = {
    b"\x1f\x8b": "gzip data; unpack it first",
    b"BZh9": "bzip2 data; unpack it first",
    b"\xfd7zXZ": "xz data; unpack it first",
    b"PK\x03\x04": "a zip archive or a spreadsheet; unpack it, or save it as CSV",
}


def read_text(path: Path, limit: int) -> str:
    """A file's text in whichever encoding it was saved, with every line ending in \\n."""
    text = _decode(_read_bytes(path, limit), path)
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def _read_bytes(path: Path, limit: int) -> bytes:
    try:
        status = path.stat()
        if status.st_size <= limit:
            with path.open("rb") as file:
                raw = file.read() if stat.S_ISREG(status.st_mode) else file.read(limit + 1)
            if len(raw) <= limit:
                return raw
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file; check the path") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    raise InputError(f"{path}: is larger than the limit of {limit >> 20:,} MiB; use a smaller file")


def _decode(raw: bytes, path: Path) -> str:
    for magic, what in _ARCHIVES.items():
        if raw.startswith(magic):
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
