"""Text in the encodings that editors and spreadsheets save."""

from __future__ import annotations

import re
from json import detect_encoding

from bs4.dammit import UnicodeDammit

from cobre_io.findings import UnreadableError

# A byte that is no letter; or an accented letter of UTF-8, as Windows-1252 shows it.
_GARBLED = re.compile("\ufffd|Ã[€ƒ‡‰¡-ª¬-¹¼]")


def decode(data: bytes) -> str:
    """Decode UTF-8, UTF-16 or Windows-1252, and end every line with a line feed."""
    read = UnicodeDammit(data, user_encodings=[detect_encoding(data), "cp1252"])
    text = (read.unicode_markup or "").replace("\r\n", "\n").replace("\r", "\n")
    is_sound = "utf" in str(read.original_encoding) and not read.contains_replacement_characters
    if not is_sound and (garbled := _GARBLED.search(text)):
        line = text.count("\n", 0, garbled.start()) + 1
        message = f"this mixes encodings, as line {line} shows, or is cut short, or is no text."
        raise UnreadableError("ParseError", message, "Retype its accents, and save it as UTF-8.")
    return text.lstrip("\ufeff").rstrip("\x1a")
