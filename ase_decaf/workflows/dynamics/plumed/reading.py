"""A PLUMED input as PLUMED reads it, and whether PLUMED's own restart would restore all of its bias."""

import re
from pathlib import Path
from typing import NamedTuple, Self

# Of the actions that take an ARG, these alone are known to remember nothing, or nothing but their hills.
_FORGETFUL = {
    *("RESTRAINT", "UPPER_WALLS", "LOWER_WALLS", "BIASVALUE", "EXTERNAL", "COMMITTOR"),
    *("COMBINE", "CUSTOM", "MATHEVAL", "PIECEWISE", "SORT", "PRINT", "DUMPFORCES", "DUMPDERIVATIVES"),
}
_WITH_HILLS = {"METAD", "PBMETAD"}
_OF_PLAIN_HILLS = re.compile(
    r"LABEL|ARG|SIGMA|HEIGHT|TAU|PACE|BIASFACTOR|TEMP|FILE|FMT|INTERVAL(_MIN|_MAX)?|CALC_RCT|RCT_USTRIDE"
    r"|GRID_(MIN|MAX|BIN|SPACING|SPARSE|NOSPLINE|WFILES?|WSTRIDE)|STORE_GRIDS|WALKERS_(N|ID|DIR|RSTRIDE)"
)


class Action(NamedTuple):
    """One action, with its keywords. A flag has the empty value."""

    name: str
    keywords: dict[str, str]

    @classmethod
    def of(cls, text: str) -> Self:
        """From its words, with any label."""
        words = [word for word in re.findall(r"(?:\{[^}]*\}|\S)+", text) if word != "..."]
        name, *rest = words[words[0].endswith(":") :] or [""]
        pairs = (word.partition("=") for word in rest if word != name)
        return cls(name.upper(), {key.upper(): value.strip("{}") for key, _, value in pairs})

    @property
    def has_hills(self) -> bool:
        """Whether it is metadynamics."""
        return self.name in _WITH_HILLS

    @property
    def restarts_whole(self) -> bool:
        """Whether it is known to go on after a restart as if there had been none."""
        if self.has_hills:
            return all(_OF_PLAIN_HILLS.fullmatch(key) for key in self.keywords)
        if self.name == "RESTART":
            return "NO" not in self.keywords
        takes_values = any(key.startswith(("ARG", "DATA", "BIAS")) for key in self.keywords)
        writes_state = any(key.endswith("WFILE") for key in self.keywords)
        return self.name in _FORGETFUL or not (takes_values or writes_state)


def lines_of(path: Path) -> list[str]:
    """Without comments, and up to a line that is the action ENDPLUMED."""
    lines = []
    for line in path.read_text(encoding="utf-8-sig", errors="replace").splitlines():
        words = line.partition("#")[0].strip()
        if words.upper().split()[:1] == ["ENDPLUMED"]:
            break
        lines += [words] * bool(words)
    return lines


def actions_of(lines: list[str]) -> list[Action]:
    """An action goes on over the lines between one that ends in ``...`` and one that starts so."""
    joined = re.sub(
        r"(?ms)\.\.\.$(.*?)^\.\.\.[^\n]*", lambda x: " " + " ".join(x[1].split()), "\n".join(lines)
    )
    return [Action.of(line) for line in joined.splitlines() if line.strip()]
