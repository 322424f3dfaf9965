"""The tables that report.py writes. Each is a function of a ``layout.Reader``, and returns Markdown."""

from tables import commands, dynamics, fits

TABLES = {
    "headline": dynamics.headline,
    "dft": dynamics.dft,
    "field": dynamics.field,
    "field_costs": dynamics.field_costs,
    "ahead": dynamics.ahead,
    "stated": dynamics.stated,
    "pieces": dynamics.pieces,
    "landing": dynamics.landing,
    "events": dynamics.events,
    "unattended": dynamics.unattended,
    "averages": dynamics.averages,
    "kill": dynamics.kill,
    "relax": commands.relax,
    "vib": commands.vib,
    "neb": commands.neb,
    "phonons": commands.phonons,
    "elastic": commands.elastic,
    "accuracy": fits.accuracy,
    "speed": fits.speed,
    "sizes": fits.sizes,
    "threads": fits.threads,
    "waits": fits.waits,
    "lammps": fits.lammps,
}
