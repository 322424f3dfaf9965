"""From the bytes of a file to plain text, whatever compressed it and whichever editor saved it."""

import bz2
import codecs
import gzip
import lzma
import re
import zlib
from collections.abc import Callable

_COMPRESSIONS: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh": bz2.decompress,
    b"\xfd7zXZ\0": lzma.decompress,
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LATIN_1 = {0xDC00 + byte: byte for byte in range(128, 256)}  # for the bytes that are not UTF-8
_TYPOGRAPHY = {"\u200b": "", "\u00a0": " ", "\u202f": " ", "\u2212": "-", "“": '"', "”": '"'}
_FORTRAN = re.compile(
    r"(?<![\w./])(?<![A-Za-z_]-)(\d+\.\d*|\.\d+|\d+(?=[dD][+-]))[dD]([+-]?\d{1,3})(?![\w./]|-[A-Za-z])"
)


def decompress(data: bytes) -> bytes:
    """Undo gzip, bzip2 or xz, told by content and not by name."""
    for magic, expand in _COMPRESSIONS.items():
        if data.startswith(magic):
            try:
                return expand(data)
            except (OSError, EOFError, ValueError, lzma.LZMAError, zlib.error) as error:
                raise ValueError(f"the compressed file is damaged or cut short ({error})") from None
    return data


def decode(data: bytes) -> str | None:
    """The text, with Unix line ends; ``None`` if it is binary."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    head = data[:200]
    if encoding is None and b"\0" in head:
        even, odd = head[0::2].count(0), head[1::2].count(0)
        if max(even, odd) < 0.4 * len(head) or min(even, odd) > 0.05 * len(head):
            return None
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text = data.decode(encoding or "utf-8", "strict" if encoding else "surrogateescape")
    except UnicodeDecodeError as error:
        raise ValueError(f"the {encoding} text is damaged or cut short ({error.reason})") from None
    if not text.isascii():  # A byte-order mark may stand in mid-file, where files were joined.
        text = text.translate(_LATIN_1).replace("\ufeff", "")
    if "\r" in text:
        text = re.sub(r"\r+\n|\r", "\n", text)
    return re.sub(r"\x1b\[[\d;]*m", "", text.removesuffix("\x1a"))  # A terminal's colours.


def plain(text: str) -> str:
    """With a keyboard's signs for a word processor's, and ``E`` for Fortran's ``D`` exponents.

    This is for numbers and keywords. It must not reach a text that is handed back to the user.
    """
    if not text.isascii():
        text = text.translate(str.maketrans(_TYPOGRAPHY))
    return _FORTRAN.sub(r"\1E\2", text) if re.search(r"[dD][-+\d]", text) else text


def check_last_number(text: str) -> None:
    """Refuse a text that stops in the middle of a number, as far as the numbers above it can show that."""
    *above, final = (line.split() for line in text[-20_000:].split("\n")[-40:])
    if not final or text[-1].isspace() or not re.fullmatch(r"[-+\d.eE]+", final[-1]):
        return
    peers = [words[-1] for words in above if len(words) == len(final)] or final[1:-1]
    peers = [word for word in peers if re.fullmatch(r"[-+\d.eE]+", word)]
    fewest = min((len(word.partition(".")[2]) for word in peers), default=0)
    if not any("e" in word.lower() for word in peers):
        fewest = min(fewest, 10)  # Python writes as many digits as it needs, and those beyond do not matter.
    if fewest >= 3 and len(final[-1].partition(".")[2]) < fewest:
        raise ValueError(
            f"the file seems to be cut short within its last number, {final[-1]}; "
            "if that is whole, end the line with a line break"
        )
