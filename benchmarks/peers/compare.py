"""ase-decaf and its peers side by side: the same structures, and one thread each."""

from peers.fits import Fit
from peers.sets import EXTRAS, SETS

PEER_CASES = {f"{peer}-{name}": (peer, name) for name, data in SETS.items() for peer in data.peers}
PEER_EXTRAS = [case for case, (_, name) in PEER_CASES.items() if name in EXTRAS]
# The sets whose calls are timed, and the set to which the peers were fitted. A call costs the same for any
# number of training structures, since ACE has a fixed basis and GAP 1,000 environments of each element.
TIMED = {
    **{name: name for name in ("ethanol", "benzene", "aspirin", "acac")},
    "silicon": "silicon-part",
    "copper": "copper-part",
    "tungsten": "tungsten",
    "water": "water",
    "platinum": "platinum",
}
PERIODIC = ("silicon", "copper", "tungsten", "water", "platinum")  # NEP89 is timed on these


def measure_ours(case, options):
    return Fit("ours", case, options).record


def measure_peer(case, options):
    return Fit(*PEER_CASES[case], options).record


def measure_speed(case, options):
    """Milliseconds for the energy and forces of one structure."""
    ours = Fit("ours", case, options)
    times = ours.run("time")[0]
    return {
        "structures": ours.record["structures"],
        "atoms": times["atoms"],
        "default": 1e3 * times["uncertainty"],
        "plain": 1e3 * times["plain"],
    }


def measure_peer_speed(case, options):
    """The same for the peers. It is apart, so that a change to this package needs no new fit of theirs."""
    peers = {peer: Fit(peer, TIMED[case], options) for peer in SETS[TIMED[case]].peers}
    if "ace" in SETS[case].peers:
        peers["ace"] = Fit("ace", TIMED[case], options)
    if case in PERIODIC:
        peers["nep"] = Fit("nep", case, options)
    return {peer: 1e3 * fit.run("time")[0]["plain"] for peer, fit in peers.items()}
