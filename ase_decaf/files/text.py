"""Unpacking a file, and making its text plain enough to parse."""

import io
import re
from pathlib import Path

from xopen import xopen

from ase_decaf.support.decoding import NOT_TEXT, decode

COMPRESSED = (".gz", ".bz2", ".xz", ".zst")
_TYPOGRAPHY = {"\u200b": "", "\u00a0": " ", "\u202f": " ", "\u2212": "-", "“": '"', "”": '"'}
_FORTRAN = re.compile(
    r"(?<![\w./])(?<![A-Za-z_]-)(\d+\.\d*|\.\d+|\d+(?=[dD][+-]))[dD]([+-]?\d{1,3})(?![\w./]|-[A-Za-z])"
)


def decompress(data: bytes) -> bytes:
    """Undo gzip, bzip2, xz or Zstandard, told by content and not by name."""
    try:
        with xopen(io.BytesIO(data), "rb", threads=0) as file:
            return file.read()
    except MemoryError:
        raise
    except Exception as error:  # Each of xopen's back ends has errors of its own.
        raise ValueError(f"the compressed file is damaged or cut short ({error})") from None


def plain(text: str) -> str:
    """With a keyboard's signs for a word processor's, and ``E`` for Fortran's ``D`` exponents.

    This is for numbers and keywords. It must not reach a text that is handed back to the user.
    """
    if not text.isascii():
        text = text.translate(str.maketrans(_TYPOGRAPHY))
    return _FORTRAN.sub(r"\1E\2", text) if re.search(r"[dD][-+\d]", text) else text


def read_plain_text(path: Path) -> str:
    """The ``plain`` text of a file that belongs to another, or to a folder."""
    text = decode(decompress(path.read_bytes()))
    if text is None:
        raise ValueError(f"{path.name}: {NOT_TEXT}")
    return plain(text)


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
