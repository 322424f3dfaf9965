"""A client for i-PI that sends the dipole too."""

import json
from functools import partial
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.calculators.socketio import IPIProtocol, SocketClient


class IPIClient(SocketClient):
    """ASE's ``SocketClient``, with the same arguments, which also sends the dipole where there is one.

    i-PI gets it in atomic units as the extra ``dipole``, from which a path integral gives a spectrum.
    """

    def calculate(self, atoms: Atoms, use_stress: bool) -> Any:
        """The energy, the forces and the virial. The dipole is left ready to go with them."""
        found = super().calculate(atoms, use_stress)
        try:
            extras = {"dipole": (atoms.get_dipole_moment() / units.Bohr).tolist()}
        except NotImplementedError:
            extras = {}
        if self.comm.rank == 0:
            more = np.frombuffer(json.dumps(extras).encode(), np.byte)
            vars(self.protocol)["sendforce"] = partial(IPIProtocol.sendforce, self.protocol, morebytes=more)
        return found
