"""What a model that is to be shared may say of its labels: nothing that names a file or a folder."""

import re
from dataclasses import replace
from typing import Any, cast

from ase_decaf.references.baseline import shareable
from ase_decaf.structures.provenance import Identity
from ase_decaf.structures.scope import Scope

_PATH = re.compile(r"[/\\]")


def without_paths(scope: Scope) -> Scope:
    """It keeps the reference's class, charge and spin, and those of its settings that can be no path."""
    known = {key: x for key, x in (scope.reference or {}).items() if not key.startswith("as_")}
    return replace(
        scope, reference=cast(Identity, _pruned(known)) or None, baseline=shareable(scope.baseline)
    )


def _pruned(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _pruned(x) for key, x in value.items() if not (_may_be_path(key) or _may_be_path(x))}
    if isinstance(value, list | tuple):
        return [_pruned(x) for x in value if not _may_be_path(x)]
    return value


def _may_be_path(value: Any) -> bool:
    return isinstance(value, str) and bool(_PATH.search(value))
