"""Pretrained networks by name: where their weights are, and how each becomes a calculator."""

import hashlib
import io
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any, NamedTuple

from ase_decaf.support.lazy import require

TASK_KEYS = ("head", "modal")  # MACE's and SevenNet's names for it
_DIGITS = 16  # of a SHA-256 digest, which tell two files apart and fit in a message


class Network(NamedTuple):
    """What the SPEC ``FAMILY:MODEL@TASK`` names. The task picks one of a network's levels of theory."""

    family: str
    model: str  # a name in lower case, an absolute path, or nothing for the family's default
    task: str

    @classmethod
    def of(cls, spec: str) -> "Network | None":
        """``None`` for any other kind of SPEC."""
        family, _, rest = spec.strip().partition(":")
        if family.lower() not in _FAMILIES or (rest.isidentifier() and _is_users_module(family)):
            return None
        model, task = (rest, "") if os.path.isfile(rest) else rest.partition("@")[::2]
        is_file = bool(re.search(r"[/\\]|\.(pth?|model|tar)$", model)) or os.path.isfile(model)
        return cls(
            family.lower(), str(Path(model).expanduser().resolve()) if is_file else model.lower(), task
        )

    @property
    def spec(self) -> str:
        """In one spelling."""
        return (
            self.family + f":{self.model}" * bool(self.model or self.task) + f"@{self.task}" * bool(self.task)
        )

    @property
    def is_installed(self) -> bool:
        """Whether its own package has the weights on this machine, under this name."""
        return not os.path.isabs(self.model) and self._locate(fetch=False).is_file()

    def digest(self) -> str:
        """What tells these weights from all others. Named weights are downloaded if they have to be."""
        with open(self._file(), "rb") as file:
            digest = hashlib.file_digest(file, "sha256")
        digest.update(self.task.lower().encode())
        return digest.hexdigest()[:_DIGITS]

    def make(self) -> Any:
        """The calculator, on a GPU if there is one."""
        path = self._file()
        from ase_decaf.support.tensors import torch

        device = "cuda" if torch.cuda.is_available() else "cpu"
        try:
            with _contained():
                calculator = _FAMILIES[self.family].load(str(path), self.task or None, device)
        except Exception as error:
            raise ValueError(f"{self.spec} could not be loaded: {type(error).__name__}: {error}") from error
        try:
            require_task(calculator, self.task)
        except ValueError as error:
            raise ValueError(f"{self.spec}: {error}") from None
        calculator.parameters["weights"] = self.digest()  # A store tells its reference by the parameters.
        return calculator

    def _file(self) -> Path:
        path = self._locate(fetch=True)
        if not path.is_file():
            raise ValueError(f"{self.spec} has no weights: there is no file {path}")
        return path

    def _locate(self, fetch: bool) -> Path:
        family = _FAMILIES[self.family]
        with _contained():
            require(family.module, self.family, family.package)
        if os.path.isabs(self.model):
            return Path(self.model)
        try:
            return Path(family.locate(self.model, fetch))
        except (OSError, RuntimeError) as error:
            raise ValueError(
                f"the weights of {self.spec} could not be downloaded ({error}): "
                f"fetch them on another machine, and give {self.family}:PATH"
            ) from error


def task_of(calculator: Any) -> dict[str, str]:
    """The level of theory that a network with several has picked, by the name of its attribute."""
    keys = TASK_KEYS if _has_tasks(calculator) else ()
    return {key: task for key in keys if isinstance(task := getattr(calculator, key, None), str)}


def require_task(calculator: Any, task: str | None) -> None:
    """MACE falls back on its last head, and SevenNet passes over a task where it has only one."""
    if task and _has_tasks(calculator) and task not in task_of(calculator).values():
        heads = getattr(calculator, "available_heads", ())
        choice = f"use one of {', '.join(heads)}" if len(heads) > 1 else "it has only one level of theory"
        raise ValueError(f"the network has no task {task!r}: {choice}")


def _has_tasks(calculator: Any) -> bool:
    return type(calculator).__module__.startswith(("mace.", "sevenn."))


def _is_users_module(name: str) -> bool:
    """``mace:make`` may as well be a function in the user's own ``mace.py``."""
    found = PathFinder.find_spec(name, [os.getcwd(), *sys.path])
    return found is not None and found.submodule_search_locations is None


@contextmanager
def _contained() -> Iterator[None]:
    """These packages print, warn and set torch's precision as they load."""
    from ase_decaf.support.tensors import torch

    before = torch.get_default_dtype()
    try:
        with warnings.catch_warnings(action="ignore"), redirect_stdout(io.StringIO()):
            yield
    finally:
        torch.set_default_dtype(before)


def _unknown(family: str, name: str, known: Any) -> ValueError:
    problem = f"{family} has no model {name!r}" if name else f"{family} needs a model"
    return ValueError(f"{problem}: give {family}:PATH, or {family}:NAME with one of {', '.join(known)}")


def _locate_sevennet(name: str, fetch: bool) -> str:
    from sevenn import _const, util

    known = [full.removeprefix("7net-") for full in util.get_available_pretrained_models()]
    if (name := re.sub("^(7net|sevennet)-", "", name) or "0") not in known:
        raise _unknown("sevennet", name, known)
    # The package looks for no file without downloading it too, so its table of files is read here.
    key = "sevennet_" + ("0_11jul2024" if name == "0" else name.replace("-", "_"))
    shipped = next(path for each, path in vars(_const).items() if each.lower() == key)
    cached = Path("~/.cache/sevennet", *Path(shipped).parts[-2:]).expanduser()
    if os.path.isfile(shipped) or not (fetch or cached.is_file()):
        return str(shipped)
    return str(util.pretrained_name_to_path(f"7net-{name}"))


def _load_sevennet(path: str, task: str | None, device: str) -> Any:
    from sevenn.calculator import SevenNetCalculator

    return SevenNetCalculator(path, device=device, modal=task)


def _locate_mace(name: str, fetch: bool) -> str:
    from mace.calculators.foundations_models import download_mace_mp_checkpoint, mace_mp_urls
    from mace.tools.utils import get_cache_dir

    if name not in mace_mp_urls:
        raise _unknown("mace", name, mace_mp_urls)
    cached = os.path.join(get_cache_dir(), re.sub(r"\W", "", os.path.basename(mace_mp_urls[name])))
    # A download is left to speak, since it names the model's licence.
    return str(download_mace_mp_checkpoint(name)) if fetch and not os.path.isfile(cached) else cached


def _load_mace(path: str, task: str | None, device: str) -> Any:
    from mace.calculators import MACECalculator

    return MACECalculator(path, device=device, default_dtype="float64", **({"head": task} if task else {}))


def _locate_chgnet(name: str, fetch: bool) -> str:
    import chgnet

    shipped = {x.parent.name: x for x in sorted(Path(chgnet.__file__).parent.glob("pretrained/*/*.pth.tar"))}
    if (name := name or "0.3.0") not in shipped:
        raise _unknown("chgnet", name, shipped)
    return str(shipped[name])


def _load_chgnet(path: str, task: str | None, device: str) -> Any:
    from chgnet.model import CHGNet, CHGNetCalculator

    if task:
        raise ValueError("it has one level of theory, and takes no task")
    # The oldest weights were trained with a bias that their file does not mention.
    model = CHGNet.from_file(path, mlp_out_bias="0.2.0" in Path(path).parts)
    return CHGNetCalculator(model, use_device=device, on_isolated_atoms="ignore")


class _Family(NamedTuple):
    module: str
    package: str
    locate: Callable[[str, bool], str]  # the file of a name, which is downloaded only if that is allowed
    load: Callable[[str, str | None, str], Any]  # the calculator for a file, a task and a device


_FAMILIES = {
    "sevennet": _Family("sevenn.calculator", "sevenn", _locate_sevennet, _load_sevennet),
    "mace": _Family("mace.calculators", "mace-torch", _locate_mace, _load_mace),
    "chgnet": _Family("chgnet.model", "chgnet", _locate_chgnet, _load_chgnet),
}
