"""The gradient through an atom's moments Σ_neighbours R_c(r) Y_h(r̂), for the bond and three-body terms."""

import numpy as np
from numba import njit

from ase_decaf.compiled.caching import CACHE
from ase_decaf.compiled.lanes import HALF, load_half, store, zeros_half
from ase_decaf.compiled.products import aligned_zeros


@njit(cache=CACHE, error_model="numpy", forceinline=True)  # Each caller has a copy, whichever loads first.
def add_pair_gradients(
    by_moments: np.ndarray,
    corner: tuple[int, int],
    span: tuple[int, int],
    pairs: np.ndarray,
    directions: np.ndarray,
    angular: np.ndarray,
    radial: np.ndarray,
    by_vectors: np.ndarray,
) -> None:
    """Add to ``by_vectors``, (n_sets, n_pairs, 3), for those of the n ``pairs`` that lie in the ``span``.

    Each set has a matrix in ``by_moments``, whose block from ``corner`` on holds the derivatives by their
    centre's moments, (n_harmonics, n_channels). ``radial`` is (n, 3, n_channels): R, its slope, and R over r.
    The channels are a multiple of ``HALF``. The neighbours lie side by side in the lanes, so ``directions``
    and their ``harmonics``, ``angular``, need ``HALF`` columns to spare.
    """
    (top, left), n_channels = corner, radial.shape[2]
    lanes, out = aligned_zeros((n_channels, 2, HALF)), aligned_zeros((3, HALF))
    for low in range(span[0], span[1], HALF):
        count = min(HALF, span[1] - low)
        for lane in range(count):
            for c in range(n_channels):
                p = np.uint64(low + lane)
                lanes[c, 0, lane], lanes[c, 1, lane] = radial[p, 1, c], radial[p, 2, c]
        for s in range(len(by_moments)):
            outward, x, y, z = zeros_half(), zeros_half(), zeros_half(), zeros_half()
            for first in range(0, n_channels, HALF):  # So many channels stay in the registers.
                for h in range(angular.shape[1]):
                    along, across = zeros_half(), zeros_half()
                    for c in range(np.uint64(HALF)):
                        moment = by_moments[s, np.uint64(top + h), np.uint64(left + first) + c]
                        along += moment * load_half(lanes, (np.uint64(first) + c, 0, 0))
                        across += moment * load_half(lanes, (np.uint64(first) + c, 1, 0))
                    outward += along * load_half(angular, (0, h, low))
                    x += across * load_half(angular, (1, h, low))
                    y += across * load_half(angular, (2, h, low))
                    z += across * load_half(angular, (3, h, low))
            for a, turn in enumerate((x, y, z)):
                store(out, (a, 0), turn + outward * load_half(directions, (a, low)))
            for lane in range(count):
                for a in range(3):
                    by_vectors[s, np.uint64(pairs[np.uint64(low + lane)]), a] += out[a, lane]
