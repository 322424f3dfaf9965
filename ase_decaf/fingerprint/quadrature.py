"""The composite Laguerre × Lebedev rule on which a density is sampled."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import roots_genlaguerre

# fmt: off
LEBEDEV_DEGREES = {
    6: 3, 14: 5, 26: 7, 38: 9, 50: 11, 86: 15, 110: 17, 146: 19, 170: 21, 194: 23, 302: 29, 350: 31,
    434: 35, 590: 41, 770: 47, 974: 53, 1202: 59, 1454: 65, 1730: 71, 2030: 77, 2354: 83, 2702: 89,
    3074: 95, 3470: 101, 3890: 107, 4334: 113, 4802: 119, 5294: 125, 5810: 131,
}
"""Degree by number of nodes. The rules of 74, 230 and 266 nodes have negative weights and give no metric."""
# fmt: on

MAX_SHELLS = 150
"""Beyond this Laguerre order the outer weights underflow."""


class Grid(NamedTuple):
    """Node ``k`` lies at ``radii[shell[k]] * directions[k]``, and ∫ w f dV ≈ Σ weights[k] f(node k)."""

    radii: np.ndarray  # (n_shells,) Å
    shell_weights: np.ndarray  # (n_shells,) 4π τ³ α e^r w(τ r)
    degrees: np.ndarray  # (n_shells,) highest degree of polynomial that the shell's rule integrates
    shell: np.ndarray  # (n_nodes,)
    directions: np.ndarray  # (n_nodes, 3)
    weights: np.ndarray  # (n_nodes,) the shell's weight times the node's β

    @property
    def nodes(self) -> np.ndarray:
        """Positions, (n_nodes, 3) Å."""
        return self.radii[self.shell, None] * self.directions


def laguerre(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes r and weights α, each (order,), of the Gauss rule for ∫ f(r) r² e^-r dr."""
    return roots_genlaguerre(order, 2)


@cache
def lebedev(n_nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Unit vectors (n_nodes, 3) and weights β (n_nodes,) that sum to 1."""
    from scipy.integrate import lebedev_rule

    directions, weights = lebedev_rule(LEBEDEV_DEGREES[n_nodes])
    return np.ascontiguousarray(directions.T), weights / (4 * np.pi)


def make_grid(
    shells: tuple[int, ...], outer_radius: float, weight: Callable[[np.ndarray], np.ndarray]
) -> Grid:
    """The rule with ``shells[n]`` nodes on shell ``n``, scaled to end at ``outer_radius`` Å."""
    r, alpha = laguerre(len(shells))
    tau = outer_radius / r[-1]
    radii = outer_radius * (r / r[-1])
    shell_weights = 4 * np.pi * tau**3 * np.exp(np.log(alpha) + r) * weight(radii)
    shell = np.repeat(np.arange(len(shells)), shells)
    directions, beta = (np.concatenate(part) for part in zip(*map(lebedev, shells), strict=True))
    degrees = np.array([LEBEDEV_DEGREES[n] for n in shells])
    return Grid(radii, shell_weights, degrees, shell, directions, shell_weights[shell] * beta)
