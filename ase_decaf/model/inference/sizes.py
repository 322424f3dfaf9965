"""How large the default model is made, and whether its fit has room in memory. ``tuning`` has the reasons."""

import numpy as np

from ase_decaf import tuning
from ase_decaf.compiled.products import PANEL
from ase_decaf.model.heads.head import Head
from ase_decaf.model.heads.surface import Surface
from ase_decaf.model.part import Survey

_SQUARES, _TABLES = 6, 4  # What a fit holds at once: matrices of columns², and copies of a label's rows.


class TooLarge(ValueError):
    """A fit would pass the memory limit."""


def n_points(kind: type[Head], survey: Survey) -> int:
    """Inducing points for each element, from the number of labelled values.

    Few labels need few. Then the size rests at what keeps a step fast, until the labels outnumber it several
    times. A modest model stops sooner: one that grows on the fly, so that its cost levels off, or one
    of condensed matter, whose rows are dear.
    """
    size, n_rows = "modest" if survey.growing or survey.condensed else "large", survey.n_rows
    if kind is Surface:
        resting = tuning.USUAL_POINTS * survey.growth(tuning.ROWS_FOR_MORE_POINTS)
        count = min(max(n_rows, tuning.FEWEST_POINTS), resting, tuning.MOST_POINTS[size])
    else:
        wanted = n_rows / tuning.ROWS_FOR_A_VECTOR_POINT
        count = min(max(wanted, tuning.VECTOR_POINTS["fewest"]), tuning.VECTOR_POINTS[size])
    if kind is Surface and survey.condensed:
        size = "networks" if survey.networked else f"{survey.regime} liquids"
    columns_per_point = sum(part.columns_per_point for part in kind.kinds_for(survey)) or 1.0
    count = min(count, tuning.MOST_COLUMNS[size] / (len(survey.descriptor.elements) * columns_per_point))
    return max(int(count) // PANEL, 1) * PANEL


def check_memory(kind: type[Head], survey: Survey) -> None:
    """Raise ``TooLarge`` if a head of the survey's size cannot be fitted.

    The number of labels does not count: only the largest one, and the elements.
    """
    n_atoms, n_elements = max(map(len, survey.structures)), len(survey.descriptor.elements)
    footprints = [part.footprint(n_elements, survey.n_points, 3 * n_atoms) for part in kind.kinds_for(survey)]
    columns, more = np.sum(footprints, axis=0)
    needed = 8 * (_SQUARES * columns**2 + _TABLES * 3 * n_atoms * columns + more)
    if needed > tuning.MEMORY_LIMIT:
        raise TooLarge(
            f"a fit to {n_elements} element(s) and a label of {n_atoms:,} atoms "
            f"needs {needed / 1e9:,.1f} GB of memory, above the limit of {tuning.MEMORY_LIMIT / 1e9:g} GB: "
            "use smaller structures or fewer elements"
        )
