"""JSON text to plain values, refusing what a lenient parser would take in silence."""

from __future__ import annotations

import json
import re
from collections import Counter
from typing import Any

import numpy as np

from cobre_io import limits
from cobre_io.findings import UnreadableError

_ESCAPE = re.compile(rb"\\.", re.DOTALL)
_STRING = r'("(?:[^"\\\n]++|\\.)*+"?)'
_COMMENT = re.compile(_STRING + r"|//[^\n]*+|/\*(?s:.*?)(?:\*/|\Z)")
_TRAILING_COMMA = re.compile(_STRING + r"|,(?=\s*+[\]}])")
_SURROGATE_ESCAPE = re.compile(r"\\u[dD][89a-fA-F]")


def parse_json(text: str) -> Any:
    """Parse JSON, comments and trailing commas allowed.

    NaN and infinity pass here, and are refused with their path when typed.
    """
    try:
        return _parse_strictly(text)
    except UnreadableError:
        plain = _TRAILING_COMMA.sub(_blank, _COMMENT.sub(_blank, text))
        if plain == text:
            raise
    return _parse_strictly(plain)


def _blank(match: re.Match[str]) -> str:
    """Spaces, so that errors keep their line and column. Strings stay as they are."""
    return match[0] if match[1] is not None else re.sub(r"[^\n]", " ", match[0])


def _parse_strictly(text: str) -> Any:
    if _depth(text) > limits.NESTING:
        raise UnreadableError(
            "LimitExceeded",
            f"brackets nest deeper than the limit of {limits.NESTING}.",
            "Remove the extra brackets.",
        )
    try:
        value = json.loads(text, object_pairs_hook=_without_duplicates)
        if _SURROGATE_ESCAPE.search(text):
            json.dumps(value, ensure_ascii=False).encode()
    except json.JSONDecodeError as error:
        cut_short = error.pos >= len(text.rstrip()) or error.msg.startswith("Unterminated")
        raise UnreadableError(
            "ParseError",
            f"invalid JSON at line {error.lineno}, column {error.colno}: {error.msg}.",
            "The file seems cut short: restore its end."
            if cut_short
            else "Look there for a missing or extra comma, quote or bracket.",
        ) from None
    except ValueError as error:
        message = f"invalid JSON: {str(error)[:100]}."
        raise UnreadableError("ParseError", message, "Correct that value.") from None
    return value


def _depth(text: str) -> int:
    codes = np.frombuffer(_ESCAPE.sub(b"", text.encode()), np.uint8)
    codes = codes[np.isin(codes, list(b'"[]{}'))]
    outside = np.cumsum(codes == ord('"'), dtype=np.uint8) % 2 == 0
    opens = (codes == ord("[")) | (codes == ord("{"))
    closes = (codes == ord("]")) | (codes == ord("}"))
    return int(np.cumsum((opens.astype(np.int8) - closes)[outside], dtype=np.int32).max(initial=0))


def _without_duplicates(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    entries = dict(pairs)
    if len(entries) < len(pairs):
        key = Counter(key for key, _ in pairs).most_common(1)[0][0]
        raise UnreadableError(
            "DuplicateKey",
            f"the key '{key}' appears twice in {describe_entry(entries) or 'one object'}.",
            "Keep one of the two.",
        )
    return entries


def describe_entry(entry: Any) -> str:
    """How a message names a JSON object that stands for an entity; empty if it does not."""
    if not isinstance(entry, dict):
        return ""
    key = next((key for key in entry if key == "id"), None)
    key = key or next((key for key in entry if key.endswith("_id")), None)
    if key is None:
        return ""
    name = f" ({entry['name']})" if isinstance(entry.get("name"), str) else ""
    return f"{key} {str(entry[key])[:40]}{name}"
