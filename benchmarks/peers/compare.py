"""ase-decaf and its peers side by side: the same structures, and one thread each."""

from peers.fits import Fit
from peers.sets import SETS

COMPARED = [name for name, data in SETS.items() if data.peers]
# The sets whose steps are timed, the peers beside us, and the set to which those are fitted. Their step costs
# the same for any number of training structures: ACE has a fixed basis, and GAP 1,000 points an element.
TIMED = {
    "aspirin": (("sgdml", "gap"), "aspirin"),
    "silicon": (("gap", "ace", "nep"), "silicon-part"),
    "copper": (("gap", "ace", "nep"), "copper-part"),
    "water": (("gap", "ace", "nep"), "water"),
    "platinum": (("ace", "nep"), "platinum"),
}


def measure_ours(case, options):
    return Fit("ours", case, options).record


def measure_peers(case, options):
    return {peer: Fit(peer, case, options).record for peer in SETS[case].peers}


def measure_speed(case, options):
    """Milliseconds for the energy and forces of one structure."""
    ours = Fit("ours", case, options)
    times = ours.time()
    return {
        "structures": ours.record["structures"],
        "atoms": times["atoms"],
        "default": 1e3 * times["uncertainty"],
        "plain": 1e3 * times["plain"],
    }


def measure_peer_speed(case, options):
    """The same for the peers. It is apart, so that a change to this package needs no new fit of theirs."""
    peers, fitted = TIMED[case]
    return {peer: 1e3 * Fit(peer, fitted, options).time()["plain"] for peer in peers}
