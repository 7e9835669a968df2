"""Text in the encodings that editors and spreadsheets save."""

from __future__ import annotations

import codecs
import re

from cobre_io.findings import UnreadableError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Accented Latin letters in UTF-8, which as Windows-1252 would be pairs that no name has.
_UTF8_LETTER = re.compile(rb"\xc3[\x80\x81\x83\x87\x89\x8d\xa1-\xaa\xac-\xb9\xbc]")


def decode(data: bytes) -> str:
    """Decode UTF-8, UTF-16 or Windows-1252, and end every line with a line feed."""
    for encoding in _candidates(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError as error:
            if encoding == "utf-8" and _UTF8_LETTER.search(data):
                line = data.count(b"\n", 0, error.start) + 1
                message = f"this is UTF-8, but line {line} is in another encoding, or cut short."
                raise UnreadableError("ParseError", message, "Retype that line.") from None
            continue
        return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")
    raise UnreadableError(
        "ParseError",
        "this is not text in UTF-8, UTF-16 or Windows-1252, or it is cut short.",
        "Save it again as UTF-8.",
    )


def _candidates(data: bytes) -> list[str]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return [encoding]
    head = data[:200]
    if b"\0" in head:
        return ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    return ["utf-8", "cp1252"]
