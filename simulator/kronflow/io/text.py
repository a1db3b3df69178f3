"""The one place where files are opened and decoded."""

from __future__ import annotations

import codecs
import json
import os
import re
import stat
from pathlib import Path
from typing import Any

from kronflow.io import limits
from kronflow.io.reading import refusal
from kronflow.model.errors import InputError
from kronflow.model.options import DEFAULT_OPTIONS, ReadOptions

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, *range(1253, 1258), 932, 949, 950)] + [
    "gb18030"
]
_CENTRAL = re.compile(
    rb"[\x8d\x8f\x9d\x9f]|[\xa3\xa5\xaf][a-z\xe0-\xff]|[a-z][\xea\xf3]?[\xb3\xb9\xbf]"
)
_NOT_WESTERN = re.compile(_CENTRAL.pattern + rb"|[\x81\x90]|[\xc0-\xff]{3}|[\x80-\xff]{4}")
_JSON_STRING = re.compile(r'"[^"\\]*+(?:\\.[^"\\]*+)*+"?', re.DOTALL)


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    try:
        status = Path(path).stat()
        if stat.S_ISDIR(status.st_mode):
            raise refusal("this is a folder. Name a file in it.", path)
        limits.require_within(status.st_size, limits.MAX_FILE_BYTES, "bytes", str(path))
        data = bytearray()
        with Path(path).open("rb") as file:
            while chunk := file.read(2**20):  # A pipe has no size beforehand.
                data += chunk
                limits.require_within(len(data), limits.MAX_FILE_BYTES, "bytes", str(path))
    except FileNotFoundError:
        raise refusal("there is no such file. Check the path.", path) from None
    except (OSError, ValueError) as error:
        raise refusal(f"cannot be read: {getattr(error, 'strerror', error)}.", path) from None
    return bytes(data)


def read_text(path: str | os.PathLike[str], options: ReadOptions = DEFAULT_OPTIONS) -> str:
    """A file's text with plain line endings, whatever it was saved as."""
    return decode(read_bytes(path), str(path), options)[0]


def decode(data: bytes, file: str, options: ReadOptions) -> tuple[str, str | None]:
    """The text, and the code page if that had to be guessed."""
    encoding = _unicode_encoding(data) or options.encoding
    guess = None if encoding else _likeliest_code_page(data, file)
    try:
        text = data.decode(encoding or guess or "utf-8")
    except LookupError:
        raise InputError(f"Unknown --encoding '{encoding}'. Try cp1252 or cp1250.") from None
    except ValueError:
        cure = "Save it as UTF-8, or name its code page with --encoding."
        raise refusal(f"this is not {encoding or guess} text. {cure}", file) from None
    text = text.rstrip("\x1a\0").replace("\ufeff", "")
    if "\0" in text:
        raise refusal("this is not a text file. Save it as CSV or xlsx.", file)
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text, guess


def parse_json(text: str, file: str) -> Any:
    depth = 0
    for bracket in re.finditer(r"[\[\]{}]", _JSON_STRING.sub("", text)):
        depth += 1 if bracket[0] in "[{" else -1
        limits.require_within(depth, limits.MAX_NESTING, "levels of nesting", file)
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise refusal(f"this is not valid JSON: {error.msg}.", file, error.lineno) from None
    except ValueError:
        raise refusal("it holds a number with too many digits.", file) from None


def _unicode_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:400]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        data.decode()
    except UnicodeDecodeError:
        return None
    return "utf-8"


def _likeliest_code_page(data: bytes, file: str) -> str:
    """Letters that no western word has point to another page; statistics alone need more text."""
    sample = b" ".join(line for line in data.splitlines() if not line.isascii())[:100_000]
    as_utf8 = sample.decode(errors="replace")
    broken = as_utf8.count("\ufffd")
    if sum(not char.isascii() for char in as_utf8) > 3 * broken > 0:
        line = data.decode(errors="replace").partition("\ufffd")[0].count("\n") + 1
        raise refusal(
            "this is UTF-8 but for a stray byte. Retype it, or use --encoding.", file, line
        )
    if not _NOT_WESTERN.search(sample):
        return "cp1252"
    if _CENTRAL.search(sample) and not re.search(rb"[\x81\x83\x88\x90\x98]|[\x80-\xff]{4}", sample):
        return "cp1250"
    from charset_normalizer import from_bytes

    words = re.findall(rb"[@-\xff]+", sample)
    foreign = b" ".join(word for word in words if not word.isascii())
    best = from_bytes(foreign, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"
