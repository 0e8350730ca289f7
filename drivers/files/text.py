"""Bytes to text: the one place that unpacks and decodes files."""

import codecs
import gzip
import io
import re
import zlib
from pathlib import Path

from drivers.errors import InputError

MAX_BYTES = 64_000_000
#: UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_WINDOWS_1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


def check_size(size: int, name: str, max_bytes: int) -> None:
    if size > max_bytes:
        raise InputError(f"{name}: larger than the limit of {max_bytes / 1e6:g} MB")


def read_bytes(path: Path, max_bytes: int = MAX_BYTES) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from None
    check_size(len(data), str(path), max_bytes)
    return data


def gunzip(data: bytes, name: str, max_bytes: int = MAX_BYTES) -> bytes:
    """The content of gzip data, or other data as it is. Unpacking stops at the limit."""
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(max_bytes + 1)
        except (OSError, EOFError, zlib.error):
            raise InputError(f"{name}: the gzip file is damaged or cut short") from None
    check_size(len(data), name, max_bytes)
    return data


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Unmarked UTF-16: the high byte of every ASCII character is zero.
    head = data[:400]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def guesses_code_page(data: bytes) -> bool:
    """Whether `decode`, given no encoding, has to assume Windows-1252."""
    if _marked_encoding(data):
        return False
    try:
        data.decode()
    except UnicodeDecodeError:
        return True
    return False


def decode(data: bytes, name: str, encoding: str | None = None) -> str:
    """Text with \\n line ends. A byte-order mark wins, then `encoding`, then UTF-8, then Windows-1252."""
    encoding = _marked_encoding(data) or encoding or "utf-8"
    try:
        text = data.decode(encoding, "surrogateescape" if encoding == "utf-8" else "strict")
    except UnicodeError as error:
        place = f" at byte {error.start}" if isinstance(error, UnicodeDecodeError) else ""
        raise InputError(f"{name}: not valid {encoding}{place}") from None
    # Byte by byte, because a file that two programs wrote to may hold both encodings.
    text = text if text.isascii() else text.translate(_WINDOWS_1252)
    # DOS programs end files with Ctrl-Z; fixed-width exports and power cuts leave zeros.
    text = text.lstrip("\ufeff").replace("\0", "").rstrip("\x1a")
    if len(re.findall(r"[\x01-\x08\x0e-\x1f]", text[:4000])) > len(text[:4000]) / 50:
        raise InputError(f"{name}: not a text file")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path, max_bytes: int = MAX_BYTES) -> str:
    return decode(gunzip(read_bytes(path, max_bytes), str(path), max_bytes), str(path))
