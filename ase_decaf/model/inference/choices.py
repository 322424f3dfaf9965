"""What the labels choose for a surface. Some of their forces are left out, and each choice must predict them.

A part or a size is kept if it lowers their error by more than its price, which stands for what it costs.
"""

import logging
from collections.abc import Sequence

import numpy as np
from scipy.linalg import cho_solve, lapack

from ase_decaf import tuning
from ase_decaf.model.inference.design import Design
from ase_decaf.model.inference.evidence import Sums, Variances
from ase_decaf.model.inference.sizes import halved
from ase_decaf.model.part import Part, Survey
from ase_decaf.model.samples import spaced
from ase_decaf.structures.labels import Label
from ase_decaf.structures.results import Property

_log = logging.getLogger(__name__)


class LeftOut:
    """The fit to all the ``labels``, which gave these ``sums``, but for a share of their forces."""

    def __init__(
        self, design: Design, labels: Sequence[Label], sums: dict[Property, Sums], variances: Variances
    ) -> None:
        self.head, noises, total = design.head, variances.noises, sums["forces"].count
        count = min(total // 4 + 1, tuning.LEFT_OUT_ROWS)
        labels = [label for label in labels if label.count("forces")]
        parts = [x["forces"] for x in design.batches(spaced(labels, -(-count * len(labels) // total)))]
        self._rows, self._targets = (np.concatenate(part)[:count] for part in zip(*parts, strict=True))
        self._precision = self._rows.T @ self._rows / -noises["forces"]
        self._moment = self._targets @ self._rows / -noises["forces"]
        for name, part in sums.items():
            self._precision += part.gram / noises[name]
            self._moment += part.moment / noises[name]
        self._prior, self.restraint = variances.scales[self.head.groups], variances.restraint
        self._all = np.ones(self.head.n_columns, bool)
        self._whole_error = self._error(self._all)

    def _error(self, kept: np.ndarray, factor: float = 1.0) -> float:
        """The logarithm of the mean error with only the ``kept`` columns, or NaN if roundoff hides it.

        The restraint is taken ``factor`` times as strong.
        """
        precision = self._precision[np.ix_(kept, kept)]
        precision.flat[:: len(precision) + 1] += factor * self.restraint / self._prior[kept]
        root, failed = lapack.dpotrf(precision.T, lower=True, overwrite_a=True)
        if failed:
            return np.nan
        mean = np.zeros(len(kept))
        mean[kept] = cho_solve((root, True), self._moment[kept], check_finite=False)
        return float(np.log(np.abs(self._targets - self._rows @ mean).mean() + tuning.NEGLIGIBLE_ERROR))

    def restrain(self) -> None:
        """Move ``restraint`` up, or else down, for as long as that lowers the error."""
        if not self._move_restraint(tuning.RESTRAINT, most=3):
            self._move_restraint(1 / tuning.RESTRAINT, most=1)
        _log.info("The error would be lowest with a restraint of %.3g", self.restraint)

    def _move_restraint(self, factor: float, most: int) -> int:
        """Returns how many times the factor has helped."""
        count = 0
        while count < most and (error := self._error(self._all, factor)) < self._whole_error:
            count, self.restraint, self._whole_error = count + 1, factor * self.restraint, error
        return count

    def worthwhile_parts(self, survey: Survey) -> list[Part]:
        """Each part that the others could do without is tried in turn."""
        parts, kept, error = list(self.head.parts), self._all.copy(), self._whole_error
        for part, own in self.head.split(kept):
            if (price := part.price(survey, [other.name for other in parts])) is None:
                continue
            own[:] = False
            without = self._error(kept)
            message = "Without %s, the error would be %.3f times as large, and its price is %.3f"
            _log.info(message, part.name, np.exp(without - error), price)
            if without - error < price:
                parts.remove(part)
                error = without
            else:
                own[:] = True
        return parts

    def worthwhile_points(self) -> int:
        """The size is halved for as long as the larger one does not pay."""
        size, error = self.head.n_points, self._whole_error
        while (half := halved(size)) >= tuning.FEWEST_POINTS:
            smaller = self._error_with(half)
            _log.info("With %d points, the error would be %.3f times as large", half, np.exp(smaller - error))
            if not smaller - error < tuning.PRICES["doubling"]:
                break
            size, error = half, smaller
        return size

    def last_gain(self) -> float:
        """The share of the error that the size removes from half the size, in prices of a doubling."""
        half = self.head.n_points // 2
        return (self._error_with(half) - self._whole_error) / tuning.PRICES["doubling"]

    def _error_with(self, n_points: int) -> float:
        pairs = zip(self.head.parts, self.head.resized(1.0, n_points).parts, strict=True)
        return self._error(np.concatenate([part.columns_of(smaller) for part, smaller in pairs]))
