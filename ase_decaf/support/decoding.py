"""From the bytes of a user's file to text, whichever editor saved it."""

import math
import re

from charset_normalizer import from_bytes

_WIDE = ["utf_16", "utf_32", "utf_16_le", "utf_16_be"]
_USUAL = ["utf_16", "utf_8", "cp1252", "latin_1"]

NOT_TEXT = "it is binary, or is text in UTF-16 that is damaged or cut short"


def decode(data: bytes) -> str | None:
    """The text, with Unix line ends; ``None`` if no encoding fits."""
    # Tables of numbers look like no language, and by looks alone "1.5 Å" would become Chinese and "H₂O"
    # Western European. So no reading is dropped for its looks, and the shortest wins: UTF-8, if it is valid.
    candidates = _WIDE if b"\0" in data[:4] else _USUAL
    readings = from_bytes(data, cp_isolation=candidates, threshold=math.inf, preemptive_behaviour=False)
    if not readings:
        return None
    text = min(map(str, readings), key=len)
    text = text.replace("\ufeff", "")  # A byte-order mark may stand in mid-file, where files were joined.
    if "\r" in text:
        text = re.sub(r"\r+\n|\r", "\n", text)
    return re.sub(r"\x1b\[[\d;]*m", "", text.removesuffix("\x1a"))  # A terminal's colours.
