"""How large the default model is made, and whether its fit has room in memory."""

from collections.abc import Mapping, Sequence

import numpy as np

from ase_decaf.fingerprint.simd import PANEL
from ase_decaf.model.labels import Label
from ase_decaf.model.pairs import N_FUNCTIONS
from ase_decaf.model.scene import Descriptor, Scene
from ase_decaf.model.triplets import N_ANGULAR, N_RADIAL

MEMORY_LIMIT = 8e9
"""Bytes that a fit may take. The number of labels does not count: only the largest one, and the elements."""

_COLUMNS = {"surface": 1.5, "direct": 3, "dipole": 4}  # for each inducing point


def n_points(head: str, n_rows: int, n_elements: int, modest: bool) -> int:
    """Inducing points for each element, from the number of labelled values.

    Few labels need few. Then the size rests at what keeps a step fast, until the labels outnumber it several
    times. A ``modest`` model stops sooner: one that grows on the fly, so that its cost levels off, or that
    of a dense solid.
    """
    if head == "surface":
        count = min(max(n_rows, 128), 768 * max(n_rows / 8000, 1.0) ** 0.8, 1024 if modest else 2048)
    else:
        count = min(max(n_rows / 2, 64), 256 if modest else 512)
    count = min(count, (4800 if modest else 7500) / (_COLUMNS[head] * n_elements))
    return max(int(count) // PANEL, 1) * PANEL


def is_dense(descriptor: Descriptor, labels: Sequence[Label]) -> bool:
    """Whether atoms have so many frames and neighbours that a large basis would make the fit crawl."""
    scenes = [Scene(descriptor, label.atoms) for label in labels[:: len(labels) // 8 + 1]]
    frames = [len(scene.views(scene.runs[0]).atoms) / scene.runs[0][1] for scene in scenes]
    neighbours = [len(scene.graph.index) / len(scene.atoms) for scene in scenes]
    return bool(np.mean(np.multiply(frames, neighbours)) > 200)


def check_memory(labels: Sequence[Label], n_elements: int, sizes: Mapping[str, int]) -> None:
    """Raise a ``ValueError`` if heads with these numbers of inducing points cannot be fitted."""
    n_atoms = max(len(label.atoms) for label in labels)
    columns = max(_COLUMNS[head] * size for head, size in sizes.items()) * n_elements
    columns += n_elements**2 * N_FUNCTIONS / 2
    entries = (n_elements * N_RADIAL) ** 2 * N_ANGULAR
    triplets = entries * n_elements * (sizes.get("surface", 0) / 2 + 30)
    needed = 8 * (6 * columns**2 + 3 * n_atoms * (5 * columns + 3 * entries) + triplets)
    if needed > MEMORY_LIMIT:
        raise ValueError(
            f"a fit to {n_elements} element(s) and a label of {n_atoms:,} atoms "
            f"needs {needed / 1e9:,.1f} GB of "
            f"memory, above the limit of {MEMORY_LIMIT / 1e9:g} GB: use smaller structures or fewer elements"
        )
