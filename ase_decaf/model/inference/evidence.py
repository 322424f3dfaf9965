"""The balance of a head's terms and of its kinds of label, by the marginal likelihood.

Each group of columns has a prior variance and each property a noise variance. They are found by MacKay's
fixed-point iteration, which needs a handful of factorisations where gradient ascent needs dozens. Every
variance also gets one made-up observation at a typical size. That settles what a single label, or a
perfect crystal with no forces at all, cannot.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, cho_solve, lapack

from ase_decaf import tuning
from ase_decaf.model.plan import Plan
from ase_decaf.structures.results import Property

_GENEROUS_START = 10
"""The balance starts this many times above the typical values, where its matrices are well conditioned."""


@dataclass
class Sums:
    """The sufficient statistics of one property: ΦᵀΦ, Φᵀy, yᵀy and the number of rows."""

    gram: np.ndarray
    moment: np.ndarray
    square: float = 0.0
    count: int = 0

    def add(self, rows: np.ndarray, targets: np.ndarray) -> None:
        """Take in more rows. Only the lower triangle of ``gram`` is kept up until ``complete``."""
        blas.dsyrk(1.0, rows.T, 1.0, self.gram.T, overwrite_c=True)
        self.moment += targets @ rows
        self.square += float(targets @ targets)
        self.count += len(targets)

    def complete(self) -> None:
        """Fill in the upper triangle."""
        self.gram += np.tril(self.gram, -1).T


@dataclass
class Variances:
    """Prior variances, (n_groups,), and noise variances by property.

    The posterior divides the prior variances by ``restraint``, after the likelihood has had its last say.
    """

    scales: np.ndarray
    noises: dict[Property, float]
    restraint: float = 1.0

    @classmethod
    def guess(cls, typical: np.ndarray, names: list[Property]) -> "Variances":
        """Where the iteration starts."""
        above = _GENEROUS_START
        return cls(above * typical, {name: (above * tuning.TYPICAL_NOISE[name]) ** 2 for name in names})

    def with_fair_energies(self, plan: Plan) -> "Variances":
        """Energies weighted up, toward the noise of the forces over a thermal displacement.

        The likelihood takes the misfits of a structure's many forces as independent, and so undervalues
        its one energy. On copper this cuts the energy error sevenfold, for 4 % on that of the forces.
        """
        if not {"energy", "forces"} <= self.noises.keys():
            return self
        found = self.noises["energy"]
        fair = plan.energy_lever**2 * self.noises["forces"]
        noises = dict(self.noises)
        noises["energy"] = float(np.clip(fair, plan.least_energy_noise * found, found))
        return Variances(self.scales, noises, self.restraint)


def balance(
    sums: dict[Property, Sums], groups: np.ndarray, typical: np.ndarray, start: Variances, rounds: int
) -> tuple[Variances, float]:
    """Better variances, and the log marginal likelihood before the last round, without its terms in 2π.

    ``groups`` gives each column's group, and ``typical`` the prior variance expected of each group.
    """
    scales = start.scales
    noises = dict(start.noises)
    evidence = -np.inf
    for _ in range(rounds):
        prior = scales[groups]
        # Noise below the roundoff of the sums would make the precision indefinite.
        noises = {
            name: max(noises[name], 1e-13 * part.gram.diagonal() @ prior) for name, part in sums.items()
        }
        precision = np.diag(1 / prior)
        for name, part in sums.items():
            precision += part.gram / noises[name]
        factor, failed = lapack.dpotrf(precision.T, lower=True, overwrite_a=True)
        if failed:
            noises = {name: 100 * noise for name, noise in noises.items()}
            continue
        mean = cho_solve(
            (factor, True), sum(part.moment / noises[name] for name, part in sums.items()), False, False
        )
        evidence = -np.log(factor.diagonal()).sum() - 0.5 * (np.log(prior).sum() + mean**2 @ (1 / prior))
        half = lapack.dpotri(factor, lower=True, overwrite_c=True)[0].T  # one triangle of the covariance
        for name, part in sums.items():
            misfit = max(part.square - 2 * mean @ part.moment + mean @ part.gram @ mean, 0.0)
            evidence -= 0.5 * (misfit / noises[name] + part.count * np.log(noises[name]))
            fitted = (2 * np.vdot(half, part.gram) - half.diagonal() @ part.gram.diagonal()) / noises[name]
            noises[name] = (misfit + tuning.TYPICAL_NOISE[name] ** 2) / (max(part.count - fitted, 0.0) + 1)
        determined = np.bincount(groups, np.maximum(1 - half.diagonal() / prior, 0.0))
        scales = (np.bincount(groups, mean**2) + typical) / (determined + 1)
    return Variances(scales, noises), float(evidence)


def rescale(squares: np.ndarray, targets: np.ndarray) -> tuple[float, float]:
    """The most probable factors on all prior variances and on all noise variances.

    The rows must be orthogonal and in units of the noise, with these squared lengths. The labels' covariance
    is then the diagonal matrix scale · squares + noise. Both factors have a log-normal prior about 1.
    """
    from scipy.optimize import minimize

    def cost(logs: np.ndarray) -> tuple[float, np.ndarray]:
        scale, noise = np.exp(logs)
        variances = scale * squares + noise
        pull = logs / tuning.RESCALING_WIDTH**2
        value = 0.5 * (targets**2 / variances + np.log(variances)).sum() + logs @ (1 + 0.5 * pull)
        by_variances = 0.5 * (1 - targets**2 / variances) / variances
        gradient = np.array([scale * by_variances @ squares, noise * by_variances.sum()]) + 1 + pull
        return value / len(targets) + 0.5 * np.log(2 * np.pi), gradient / len(targets)

    bounds = [tuning.RESCALING_BOUNDS[name] for name in ("scale", "noise")]
    scale, noise = np.exp(minimize(cost, np.zeros(2), jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-6).x)
    return float(scale), float(noise)
