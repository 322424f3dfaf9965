"""XYZ and extended XYZ. Each structure is cut out, checked and tidied here, and then parsed by ASE.

Left to itself, ASE takes the first blank line for the end of the file, and ignores what it does not expect.
"""

import io
import re

import numpy as np
from ase import Atoms
from ase.io.extxyz import read_xyz
from ase.stress import voigt_6_to_full_3x3_stress

from ase_decaf.files.elements import symbol_of
from ase_decaf.files.text import plain
from ase_decaf.files.units import is_unit
from ase_decaf.structures.writing import restore_constraints

_PAIR = re.compile(r"""([^\s="']+)\s*=\s*("(?:\\.|[^"\\])*"|'[^']*'|“[^”]*”|\{[^}]*\}|\[[^=]*\]|[^\s"]*)""")
_OF_A_LABEL = re.compile(r"(?i)^e$|energ|weight|sigma|charge|spin|mult")
_NAME = r"\d+[dD][-+]?\d+|\d+[eE]\d+|0\d+|\d+(_\d+)+"  # 3D-12, 4e7 or 007: no program's way with a number
_SPELLINGS = {"lattice": "Lattice", "properties": "Properties", "pbc": "pbc"}


def looks_like_xyz(text: str) -> bool:
    """Whether it opens with a count, any line, and then a symbol with three numbers."""
    return bool(re.match(r"\s*\d+[ \t]*\n.*\n\s*[A-Za-z]{1,2}(\s+[-+]?\d*\.\d\S*){3}", text[:100_000]))


def parse_xyz(text: str, plain_text: str, may_be_cut: bool = False) -> list[Atoms]:
    """Every structure, with its words from the ``text`` and its numbers from the ``plain`` form of that.

    A ``ValueError`` names the frame, counted from 0, and the line. With ``may_be_cut``, a last structure that
    lacks some of its lines is passed over.
    """
    written = text.split("\n")
    lines = plain_text.split("\n")
    frames: list[Atoms] = []
    at = 0
    while at < len(lines):
        if not lines[at].strip():
            at += 1
            continue
        start = at
        try:
            if not lines[at].strip().isdecimal():
                hint = "; is the count of the frame before too small?" if frames else ""
                raise ValueError(f"expected the number of atoms, found {lines[at].strip()[:60]!r}{hint}")
            count = int(lines[at])
            at += 1
            header, remark, kinds = _header(written[at] if at < len(lines) else "")
            rows: list[str] = []
            while len(rows) < count:
                at += 1
                if at >= len(lines) and may_be_cut:
                    return frames
                if at >= len(lines):
                    at = start
                    raise ValueError(f"the file ends after {len(rows)} of the frame's {count} atoms")
                if lines[at].strip():
                    rows.append(_row(lines[at], written[at], kinds, f"atom {len(rows) + 1} of {count}"))
            while at + 1 < len(lines) and lines[at + 1].lstrip().startswith("VEC"):
                at += 1
                rows.append(lines[at].strip())
            end = at + 1
            at = start
            atoms = _parse("\n".join([str(count), header, *rows, ""]))
            restore_constraints(atoms)
        except ValueError as error:
            raise ValueError(f"frame {len(frames)}, line {at + 1}: {error}") from None
        if remark:
            atoms.info.setdefault("comment", remark)
        frames.append(atoms)
        at = end
    return frames


def _parse(record: str) -> Atoms:
    try:
        return next(read_xyz(io.StringIO(record), index=0))
    except Exception as error:
        raise ValueError(f"ASE cannot read the frame ({type(error).__name__}: {error})") from None


def _header(line: str) -> tuple[str, str, str | None]:
    """The ``key=value`` pairs, the free text, and the type of each column (``X`` for the element)."""
    pairs: dict[str, str] = {}
    remark = " ".join(_PAIR.sub(" ", line).split())
    for key, value in _PAIR.findall(line):
        key = _SPELLINGS.get(plain(key).lower(), plain(key))
        value = _value(key, value)
        if pairs.setdefault(key, value) != value:
            raise ValueError(f"the key {key} stands twice, as {pairs[key]} and as {value}")
    pairs = _units_in_words(plain(line), plain(remark)) | pairs
    if "Properties" in pairs or "Lattice" in pairs:
        if '"' in plain(remark):
            raise ValueError("a quotation mark is not closed")
        # A number left over belongs to the value before it, and reading only part of that would be wrong.
        for word in plain(remark).split():
            if re.fullmatch(r"[-+]?\d*\.\d+([eE][-+]?\d+)?", word):
                raise ValueError(f"the number {word} belongs to no key: put quotes around a list of numbers")
    for key, value in pairs.items():
        inner = value.strip("\"'")
        if re.fullmatch(r"[-+]?[\d.]+,\d+([eE][-+]?\d+)?", inner) and "Properties" in pairs:
            raise ValueError(f"{key}={value} is not a number: write decimals with a point")
        if key in ("stress", "virial") and len(inner.split()) == 6:
            full = voigt_6_to_full_3x3_stress(np.array(inner.split(), dtype=float))
            pairs[key] = '"{}"'.format(" ".join(map(str, full.flat)))
        if key == "pbc":
            flags = [word[0].upper() for word in re.findall(r"\w+", inner)]
            if len(flags) not in (1, 3) or not set(flags) <= set("TF10"):
                raise ValueError(f'pbc={value} should be three flags, as in pbc="T T F"')
            pairs[key] = '"{}"'.format(" ".join("T" if flag in "T1" else "F" for flag in (flags * 3)[:3]))
    kinds = None
    if "Properties" in pairs:
        pairs["Properties"], kinds = _columns(pairs["Properties"].strip("\"'"))
    return " ".join(f"{key}={value}" for key, value in pairs.items() if value), remark, kinds


def _value(key: str, value: str) -> str:
    """Numbers in the form that ASE reads, and any other text as it was written."""
    if value.startswith("“") and value.endswith("”"):
        value = f'"{value[1:-1]}"'
    inner = value.strip("\"'")
    if not _OF_A_LABEL.search(key) and re.fullmatch(_NAME, inner):
        return f'"_JSON \\"{inner}\\""'
    is_numeric = re.fullmatch(r"""[-+\d.eE\s,"'\[\]{}]*""", plain(value))
    return plain(value) if is_numeric or key in _SPELLINGS.values() else value


def _units_in_words(line: str, remark: str) -> dict[str, str]:
    """Keys for the units in ``E = -76.4 Hartree``, in ``coordinates in bohr`` and in CP2K's trajectories."""
    pairs = {}
    for key, unit in re.findall(
        r"""([^\s="']+)\s*=\s*(?:[-+\d.eE]+|"[^"]*")\s+[\[(]?([^\s=\]),]+)(?![^\s\]),]|\s*=)""", line
    ):
        if len(unit) > 1 and is_unit(unit):
            pairs[f"{key}_unit"] = unit
    if re.search(r"(?i)(^|\bin |\bunits?:? |[\[(])bohrs?\s*($|[\]),;.])", remark):
        pairs["length_unit"] = "Bohr"
    if re.fullmatch(r"\s*i =\s*\d+,(\s*time =\s*\S+,)?\s*E =\s*\S+\s*", line):
        pairs["E_unit"] = "Hartree"
    return pairs


def _columns(layout: str) -> tuple[str, str]:
    fields = layout.split(":")
    if not re.fullmatch(r"([^:]+:[RISLrisl]:\d{1,4}:)+", layout + ":"):
        raise ValueError(f"Properties={layout} is not a list of name:type:count")
    names = [name.lower() if name.lower() in ("species", "pos") else name for name in fields[0::3]]
    columns = list(zip(names, (kind.upper() for kind in fields[1::3]), fields[2::3], strict=True))
    if not ({"pos", "positions"} & set(names) and {"species", "symbols", "Z", "numbers"} & set(names)):
        raise ValueError(f"Properties={layout} must have the columns species and pos")
    kinds = "".join("X" if name == "species" else kind * int(count) for name, kind, count in columns)
    return ":".join(":".join(column) for column in columns), kinds


def _row(line: str, written: str, kinds: str | None, which: str) -> str:
    """From the ``plain`` form of a line, but for its columns of text."""
    words = line.split()
    if kinds is None:  # Plain XYZ says nothing of what further columns mean.
        kinds = "XRRR"
        words = words[:4]
    if len(words) != len(kinds):
        raise ValueError(f"{which} has {len(words)} columns, not {len(kinds)}: {' '.join(words)[:60]!r}")
    for column, (word, kind) in enumerate(zip(words, kinds, strict=True)):
        if kind == "X":
            words[column] = symbol_of(word)
        elif kind == "R":
            try:
                float(word)
            except ValueError:
                hint = ": write decimals with a point" if "," in word else ""
                raise ValueError(f"{word!r} is not a number{hint}") from None
        elif kind == "S":
            words[column] = written.replace("\u200b", "").split()[column]
        elif kind == "L":
            words[column] = "T" if word.lstrip(".")[:1] in "Tt1" else "F"
    return " ".join(words)
