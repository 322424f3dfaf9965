"""What kind of fit this is. It is settled here once, and the terms and the training only read the answers."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from ase import Atoms

from ase_decaf import tuning
from ase_decaf.model.packing import Packing
from ase_decaf.structures.extent import is_molecule


class Plan(NamedTuple):
    """``tuning`` has the reason for each number."""

    bonds: bool  # These three tell which terms are tried.
    multipoles: bool
    coulomb: bool
    drafts: bool  # whether a small fit first shows which of them pay
    usual_points: int  # the size at which growth pauses
    three_body_reach: float  # Å beyond the covalent radii
    three_body_groups: int
    multipole_neighbours: int | None  # within the term's cutoff at the usual size, unless that is the longest
    search_columns: int  # of the basis on which the hyperparameters are found
    searches_length: bool
    energy_lever: float
    least_energy_noise: float
    keeps_noise: bool  # whether the noise stays near what that smaller basis found
    restrains: bool  # whether the prior is narrowed as labels left out prefer
    starts_at_half: bool  # whether the labels may first have to show that they need the whole basis
    frames: bool = True  # whether the energy may use frames
    components: tuple[int, int] | None = None  # even and odd ones that the frames keep, if not the usual
    on_baseline: bool = False  # whether the labels are differences from a baseline
    weighs_baseline: bool = False  # whether they also decide how much of it is used

    @classmethod
    def of(
        cls, structures: Sequence[Atoms], packing: Packing, n_forces: int = 0, on_the_fly: bool = False
    ) -> Self:
        """For a head whose terms so many force components may choose among.

        Three things decide. *Condensed* matter is anything but covalent molecules, and a *network* is such
        matter that is not just molecules packed together. A model that learns *on the fly* gets more labels.
        """
        condensed = bool(packing.crowded.any() or not all(map(is_molecule, structures)))
        network = condensed and bool(packing.coordination.max() > tuning.NETWORK)
        drafts = condensed and n_forces >= tuning.CHOOSING_FORCES
        kind = "molecules" if not condensed else "on the fly" if on_the_fly else "fitted"
        return cls(
            bonds=network,  # Frames describe molecules and their liquids, whose step then stays quick.
            multipoles=drafts or not condensed,  # In condensed matter they are dear, and must prove to pay.
            coulomb=drafts,  # In a molecule the multipoles reach as far.
            drafts=drafts,
            usual_points=tuning.USUAL_POINTS // (2 if drafts else 1),  # A draft puts them to better use.
            three_body_reach=np.inf if condensed else tuning.THREE_BODY_REACH,
            three_body_groups=tuning.THREE_BODY_GROUPS["networks" if network else "others"],
            multipole_neighbours=tuning.NEIGHBOURS if condensed else None,
            search_columns=tuning.SEARCH_COLUMNS["rebuild" if on_the_fly else "fit"],
            searches_length=kind != "on the fly",  # There rows are dear, and the evidence hardly tells.
            energy_lever=tuning.ENERGY_LEVER[kind],
            least_energy_noise=tuning.LEAST_ENERGY_NOISE[kind],
            keeps_noise=on_the_fly,
            restrains=kind == "fitted",
            starts_at_half=kind == "fitted",  # A rebuild knows what size the last one found useful.
        )
