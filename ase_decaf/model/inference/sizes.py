"""How large the default model is made, and whether its fit has room in memory. ``tuning`` has the reasons."""

from collections.abc import Mapping, Sequence

import numpy as np

from ase_decaf import tuning
from ase_decaf.compiled.products import PANEL
from ase_decaf.model.heads.head import Head
from ase_decaf.model.heads.surface import Surface
from ase_decaf.model.scene import Descriptor, Scene
from ase_decaf.structures.labels import Label

_SQUARES, _TABLES = 6, 4  # What a fit holds at once: matrices of columns², and copies of a label's rows.


def n_points(kind: type[Head], n_rows: int, n_elements: int, modest: bool) -> int:
    """Inducing points for each element, from the number of labelled values.

    Few labels need few. Then the size rests at what keeps a step fast, until the labels outnumber it several
    times. A ``modest`` model stops sooner: one that grows on the fly, so that its cost levels off, or that
    of a dense solid.
    """
    size = "modest" if modest else "large"
    if kind is Surface:
        resting = tuning.USUAL_POINTS * max(n_rows / tuning.ROWS_FOR_MORE_POINTS, 1.0) ** tuning.POINTS_GROWTH
        count = min(max(n_rows, tuning.FEWEST_POINTS), resting, tuning.MOST_POINTS[size])
    else:
        wanted = n_rows / tuning.ROWS_FOR_A_VECTOR_POINT
        count = min(max(wanted, tuning.VECTOR_POINTS["fewest"]), tuning.VECTOR_POINTS[size])
    columns_per_point = n_elements * sum(part.columns_per_point for part in kind.kinds())
    count = min(count, tuning.MOST_COLUMNS[size] / columns_per_point)
    return max(int(count) // PANEL, 1) * PANEL


def is_dense(descriptor: Descriptor, labels: Sequence[Label]) -> bool:
    """Whether atoms have so many frames and neighbours that a large basis would make the fit crawl."""
    scenes = [Scene(descriptor, label.atoms) for label in labels[:: len(labels) // 8 + 1]]
    frames = [len(scene.views(scene.runs[0]).atoms) / scene.runs[0][1] for scene in scenes]
    neighbours = [len(scene.graph.index) / len(scene.atoms) for scene in scenes]
    return bool(np.mean(np.multiply(frames, neighbours)) > tuning.DENSE)


def check_memory(labels: Sequence[Label], n_elements: int, sizes: Mapping[type[Head], int]) -> None:
    """Raise a ``ValueError`` if heads with these numbers of inducing points cannot be fitted.

    The number of labels does not count: only the largest one, and the elements.
    """
    n_atoms, needed = max(len(label.atoms) for label in labels), 0.0
    for kind, size in sizes.items():
        columns, more = np.sum(
            [part.footprint(n_elements, size, 3 * n_atoms) for part in kind.kinds()], axis=0
        )
        needed = max(needed, 8 * (_SQUARES * columns**2 + _TABLES * 3 * n_atoms * columns + more))
    if needed > tuning.MEMORY_LIMIT:
        raise ValueError(
            f"a fit to {n_elements} element(s) and a label of {n_atoms:,} atoms "
            f"needs {needed / 1e9:,.1f} GB of memory, above the limit of {tuning.MEMORY_LIMIT / 1e9:g} GB: "
            "use smaller structures or fewer elements"
        )
