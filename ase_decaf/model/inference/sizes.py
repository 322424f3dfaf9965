"""The largest model that the labels, the elements and the memory allow. ``tuning`` has the reasons."""

import numpy as np

from ase_decaf import tuning
from ase_decaf.compiled.products import PANEL
from ase_decaf.model.heads.head import Head
from ase_decaf.model.heads.surface import Surface
from ase_decaf.model.part import Survey
from ase_decaf.support.memory import ADVICE, memory_limit

_SQUARES, _TABLES = 6, 4  # What a fit holds at once: matrices of columns², and copies of a label's rows.
_SPARE = 0.65  # A model grows only into this share of the memory limit.


class TooLarge(ValueError):
    """A fit would pass the memory limit."""


def n_points(kind: type[Head], survey: Survey, before: int) -> int:
    """Inducing points for each element, for a head that had so many ``before``, or 0.

    There is one for each row at first. Then the size rests until the rows far outnumber it, and grows again,
    at most to twice what the labels found useful last time. Raises ``TooLarge`` if no useful size has room.
    """
    growth = max(survey.n_rows / tuning.ROWS_FOR_MORE_POINTS, 1.0) ** tuning.POINTS_GROWTH
    if kind is Surface:
        most = min(max(2 * before, tuning.USUAL_POINTS), tuning.MOST_POINTS) if before else tuning.MOST_POINTS
        count = min(max(survey.n_rows, tuning.FEWEST_POINTS), growth * survey.plan.usual_points, most)
    else:
        count = np.clip(survey.n_rows / tuning.ROWS_FOR_A_VECTOR_POINT, *tuning.VECTOR_POINTS)
    kinds = kind.kinds_for(survey)
    n_elements = len(survey.descriptor.elements)
    count = min(count, growth * tuning.USUAL_COLUMNS / columns_for_a_point(kind, survey))
    n_atoms, limit = max(map(len, survey.structures)), memory_limit()
    for size in range(max(int(count) // PANEL, 1) * PANEL, 0, -PANEL):
        columns, more = np.sum([part.footprint(n_elements, size, 3 * n_atoms) for part in kinds], axis=0)
        needed = 8 * (_SQUARES * columns**2 + _TABLES * 3 * n_atoms * columns + more)
        if needed <= _SPARE * limit or columns <= tuning.LEAST_COLUMNS:
            break
    if needed > limit:
        raise TooLarge(
            f"a fit to {n_elements} element(s) and a label of {n_atoms:,} atoms "
            f"needs {needed / 1e9:,.1f} GB of memory, above the limit of {limit / 1e9:g} GB: "
            "use smaller structures or fewer elements. With max_atoms (--max-atoms), dynamics learns a large "
            f"structure from pieces. {ADVICE}"
        )
    return size


def halved(n_points: int) -> int:
    """Half the size, in whole panels."""
    return n_points // (2 * PANEL) * PANEL


def columns_for_a_point(kind: type[Head], survey: Survey) -> float:
    """About how many columns a head gains with one more inducing point for each element."""
    each = sum(part.columns_per_point for part in kind.kinds_for(survey))
    return len(survey.descriptor.elements) * (each or 1.0)
