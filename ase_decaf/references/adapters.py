"""What must be known of each of ASE's adapters to a quantum code. The other files here act on this table.

A *key* is the path to a parameter, in lower case and with dots, such as ``dft.mult``. A pattern for the input
is searched for in lines of the form ``key=value``, also in lower case. No code is imported for the table.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple


class Flag(NamedTuple):
    """A part of the input without which the code does not compute some property."""

    pattern: str
    advice: str


@dataclass(frozen=True)
class Adapter:
    """One code. Where several keys are listed, the first is the one to write, spelt as the code needs."""

    charge: tuple[str, ...] = ()
    reads_charges: bool = False  # Whether, without a key, the initial charges give the total.
    multiplicity: tuple[str, ...] = ()
    unpaired: tuple[str, ...] = ()
    open_shell: Mapping[str, Any] = field(default_factory=dict)  # What else a spin above 0 needs.
    moments: Literal["fix", "guess", "ignored"] = "ignored"  # What initial moments do to the spin.
    hidden_state: str = ""  # Input that sets the charge or the spin in a way that cannot be read here.
    incidental: str = ""  # Names of parameters that say how the code runs, and not what it computes.
    incidental_text: str = ""  # The same for words within a parameter's text.
    attributes: tuple[str, ...] = ()  # Settings that are kept outside ``parameters``.
    moves: str = ""  # Input that makes the code answer for another geometry.
    flags: Mapping[str, Flag] = field(default_factory=dict)
    output: str = ""  # The file in the calculator's directory, from its ``prefix`` and ``outputname``.
    appends: bool = False  # Whether one output file collects many calculations.
    failed: str = ""  # What the output says of an SCF that did not converge ...
    recovered: str = ""  # ... unless it says this later.


_SPIN_WORDS = "(singlet|doublet|triplet|quartet|quintet|sextet|septet|octet)"
_DEMON = Adapter(
    charge=("input_arguments.CHARGE",),
    multiplicity=("input_arguments.MULTIPLICITY",),
    incidental="print_out|guess|deMon_restart_path",
)

ADAPTERS = {
    "Abinit": Adapter(
        charge=("cellcharge", "charge"),
        unpaired=("spinmagntarget",),
        open_shell={"nsppol": 2},
        moments="guess",
        incidental=r"nstep|nline|iscf|diemix|diemac|npulayit|autoparal|paral_\w+|np(band|fft)|np_?s?pkpt"
        r"|prt\w+|(ird|get)(wfk|den)|optforces|optstress",
        moves=r"^(ionmov|optcell)=[1-9]",
        flags={"stress": Flag(r"\A(?![\s\S]*^optstress=0)", "leave out optstress=0")},
        output="{outputname}",
        failed="was not enough SCF cycles to converge",
    ),
    "Aims": Adapter(
        charge=("charge",),
        unpaired=("fixed_spin_moment",),
        open_shell={"spin": "collinear"},
        moments="guess",
        incidental=r"sc_iter_limit|\w+_mix_param|n_max_pulay|preconditioner|output|output_level|ks_method"
        r"|elsi_\w+|use_local_index|load_balancing|compute_(forces|analytical_stress)|use_pimd_wrapper",
        moves=r"^(relax_geometry|relax_unit_cell)=(?!none)|^md_run=",
    ),
    "Castep": Adapter(
        charge=("charge",),
        unpaired=("spin",),
        open_shell={"spin_polarized": True, "spin_fix": -1},
        moments="guess",
        hidden_state="^n(electrons|up|down)=",
        incidental=r"max_scf_cycles|mixing_scheme|mix_\w+|opt_strategy\w*|iprint|write_\w+|reuse|continuation"
        r"|calculate_stress|num_dump_cycles|data_distribution|comment|run_time",
        moves=r"^task=\W*(geom|molec|trans)",
        flags={"stress": Flag("^calculate_stress=t", "set calculate_stress=True")},
        output="{prefix}.castep",
        appends=True,
        failed="has not reached the groundstate|electronic minimisation did not converge",
    ),
    "CP2K": Adapter(
        charge=("charge", "inp.force_eval.dft.charge"),
        multiplicity=("multiplicity", "inp.force_eval.dft.multiplicity", "inp.force_eval.dft.multip"),
        open_shell={"uks": True},
        incidental=r"stress_tensor|auto_write|set_pos_file|global|(print|mixing|ot|diagonalization|outer_scf)"
        r"( .*)?|scf_guess|wfn_restart_file_name|extrapolation\w*|ignore_convergence_failure",
        flags={"stress": Flag("stress_tensor=(true|anal|num)", "set stress_tensor=True")},
        output="{prefix}.out",
        appends=True,
        failed="SCF run NOT converged|SCF not converged|outer SCF loop FAILED to converge",
        recovered="SCF run converged in",
    ),
    "CRYSTAL": Adapter(
        moments="guess",
        hidden_state="^otherkeys=.*(charged|spinlock)",
        incidental="guess",
        output="OUTPUT",
        failed="SCF ENDED - TOO MANY CYCLES",
    ),
    "Demon": _DEMON,
    "DemonNano": _DEMON,
    "Dftb": Adapter(
        charge=("Hamiltonian_Charge",),
        unpaired=("Hamiltonian_SpinPolarisation_UnpairedElectrons",),
        incidental=r"hamiltonian_(maxscciterations|mixer\w*|readinitialcharges|solver\w*)"
        r"|(options|parallel|parseroptions|analysis)_\w*",
        attributes=("kpts",),
        moves=r"^driver_=\w",
        output="{prefix}.out",
        failed="SCC is NOT converged",
    ),
    "DMol3": Adapter(
        charge=("charge",),
        unpaired=("spin",),
        open_shell={"spin_polarization": "unrestricted"},
        incidental=r"scf_(iterations|diis|\w+_mixing)",
        moves="^calculate=opt",
    ),
    "ELK": Adapter(
        moments="guess", hidden_state="^(chgexs|momfix)=", incidental="maxscl|mixtype|beta0|tforce"
    ),
    "Espresso": Adapter(
        charge=("input_data.tot_charge",),
        unpaired=("input_data.tot_magnetization",),
        open_shell={"input_data.nspin": 2},
        moments="guess",
        incidental=r"calculation|tprnfor|tstress|starting(wfc|pot)|disk_io|restart_mode|wf_collect|wfcdir|title"
        r"|pseudo_dir|iprint|max_seconds|mixing_\w+|diago\w+|scf_must_converge|crystal_coordinates",
        moves=r"calculation=(vc-)?(relax|md)",
        flags={
            "forces": Flag("(tprnfor|tstress)=.?t", "set tprnfor to true in input_data"),
            "stress": Flag("tstress=.?t", "set tstress to true in input_data"),
        },
        output="{outputname}",
        failed="convergence NOT achieved",
        recovered="convergence has been achieved",
    ),
    "GAMESSUS": Adapter(
        charge=("contrl.icharg",),
        multiplicity=("contrl.mult",),
        moments="fix",
        incidental="maxit|mwords|memddi|timlim|dirscf|diis|soscf|damp|userscr|runtyp",
        moves="runtyp=(optimize|sadpoint|irc)",
        flags={"forces": Flag(r"\A(?![\s\S]*runtyp=energy)", "leave out runtyp, or set it to gradient")},
        output="{prefix}.log",
        failed="SCF IS UNCONVERGED",
    ),
    "Gaussian": Adapter(
        charge=("charge",),
        reads_charges=True,
        multiplicity=("mult",),
        moments="fix",
        incidental="cpu|gpucpu|oldchk|rwf|save|nosave|lindaworkers|output_type|force|pop",
        incidental_text=r"\b(maxcyc\w*=\d+|[xy]?qc)\b,?",
        moves=r"^(opt|irc)=|^extra=.*\b(opt|irc)\b",
        output="{prefix}.log",
        failed="Convergence criterion not met|Convergence failure",
        recovered=r"Quadratic Convergence|a\.u\. after",
    ),
    "GPAW": Adapter(charge=("charge",), moments="guess", incidental="eigensolver|random|symmetry"),
    "MOPAC": Adapter(
        charge=("charge",),
        reads_charges=True,
        moments="fix",
        hidden_state=rf"^task=.*(charge=|ms=|{_SPIN_WORDS})",
        incidental_text=r"\b(threads=\d+|itry=\d+|gradients)\b",
        moves="^task=(?!.*1scf)",
        flags={"forces": Flag("^task=.*grad", "add GRADIENTS to task")},
        output="{prefix}.out",
        failed="UNABLE TO ACHIEVE SELF-CONSISTEN|FAILED TO ACHIEVE SCF",
    ),
    "NWChem": Adapter(
        charge=("charge",),
        multiplicity=("dft.mult", "nwpw.mult"),
        unpaired=("scf.nopen",),
        moments="fix",
        hidden_state=rf"^scf\.{_SPIN_WORDS}",
        incidental="perm|restart_kw|task|iterations|vectors|direct|noio|print|noprint|damp|ncydp|lshift|diis"
        "|loop|echo|pretasks",
        moves="^task=(optimize|saddle|dynamics|qmd)",
        flags={"forces": Flag(r"\A(?![\s\S]*^task=(?!gradient))", "leave out task, or set it to gradient")},
        output="{prefix}.nwo",
        failed="Calculation failed to converge|arrived at the Maximum iteration",
        recovered="tolerance ok|ENERGY GRADIENTS",
    ),
    "Octopus": Adapter(
        hidden_state="^(excesscharge|spincomponents)=",
        incidental=r"maximumiter|mixing\w*|mixfield|eigensolver\w*|output\w*|fromscratch|par[a-z]*(states|domains)",
        moves="^calculationmode=(go|td)",
        output="static/info",
        failed=r"SCF \*not\* converged",
    ),
    "Onetep": Adapter(
        charge=("keywords.charge",),
        unpaired=("keywords.spin",),
        open_shell={"keywords.spin_polarized": True},
        incidental=r"(max|min)it_\w+|(read|write)_\w+|output_detail|threads_\w+",
        moves="task=(geom|molec|trans)",
        flags={"forces": Flag("write_forces=t", "set write_forces to true in keywords")},
        output="{outputname}",
        failed=r"maximum number of NGWF CG iterations",
        recovered="NGWF optimisation converged",
    ),
    "OpenMX": Adapter(
        charge=("scf_system_charge", "charge"),
        moments="guess",
        incidental=r"scf_(maxiter|restart|\w*mixing\w*)|mpi|pbs|debug|nohup|level_of_\w+",
        moves="^md_type=(?!nomd|none)",
    ),
    "ORCA": Adapter(
        charge=("charge",),
        multiplicity=("mult",),
        incidental_text=r"%pal\b.*?\bend\b|%maxcore\s+\d+|%moinp\s+\S+|\bmaxiter\s+\d+|%scf(\s+maxiter\s+\d+)?\s+end\b"
        r"|\b(pal\d+|engrad|(very)?slowconv|k?diis|soscf|moread|(no)?autostart|(mini|small|large)print)\b",
        moves=r"^orcasimpleinput=.*\b((very)?tight|loose|normal|[cz])?opt(ts|h)?\b|^orcablocks=.*%coords",
        flags={"forces": Flag(r"\b(engrad|numgrad)\b|runtyp\s+grad", "add EnGrad to orcasimpleinput")},
        output="{outputname}",
        failed="SCF NOT CONVERGED|Wavefunction not fully converged",
        recovered="SCF CONVERGED AFTER",
    ),
    "Psi4": Adapter(
        charge=("charge",),
        multiplicity=("multiplicity",),
        open_shell={"reference": "uhf"},
        incidental="psi_scratch",
    ),
    "QChem": Adapter(
        charge=("charge",),
        multiplicity=("multiplicity",),
        moments="fix",
        incidental=r"jobtype|max_scf_cycles|scf_(max_cycles|algorithm|guess)|mem_\w+",
        attributes=("basisfile", "ecpfile"),
        moves="^jobtype=(opt|ts|aimd|rpath)",
        flags={"forces": Flag("^jobtype=(none|force)", "leave out jobtype, or set it to force")},
    ),
    "Siesta": Adapter(
        charge=("fdf_arguments.NetCharge",),
        moments="guess",
        hidden_state=r"^fdf_arguments\.(spin\.total|totalspin)=",
        incidental=r"maxscfiterations|scf\.?mustconverge|dm\.(mixingweight|numberpulay|usesavedm)|scf\.mix.*"
        r"|diag\..*|write.*",
        moves=r"md\.(numcgsteps|steps)=[1-9]",
        output="{prefix}.out",
        failed="SCF_NOT_CONV",
    ),
    "TBLite": Adapter(charge=("charge",), reads_charges=True, multiplicity=("multiplicity",), moments="fix"),
    "Turbomole": Adapter(
        charge=("total charge",),
        multiplicity=("multiplicity",),
        open_shell={"uhf": True},
        incidental=r"scf iterations|\w+ damping|damping adjustment step|ri memory|title|task",
        attributes=("calculate_energy", "calculate_forces", "post_HF", "control_input"),
    ),
    "Vasp": Adapter(
        charge=("charge", "net_charge"),
        unpaired=("nupdown",),
        open_shell={"ispin": 2},
        moments="guess",
        hidden_state="^nelect=",
        incidental=r"i?algo|[ab]mix(_mag)?|amin|imix|maxmix|nelm(in|dl)|lplane|lscalapack|lorbit|nwrite|system"
        r"|isif|ibrion|nsw|potim|laechg|lvtot|lvhar|lelf",
        moves=r"\A(?![\s\S]*^(ibrion=-1|interactive=t))[\s\S]*^nsw=[1-9]",
        flags={"stress": Flag(r"\A(?![\s\S]*^isif=[01])", "set isif=2")},
        output="OUTCAR",
    ),
}

# ASE's calculators that have no electrons, by their module: charge and spin mean nothing to them.
_CLASSICAL = {
    *(
        "acn",
        "amber",
        "combine_mm",
        "counterions",
        "dftd3",
        "eam",
        "emt",
        "ff",
        "gromacs",
        "gulp",
        "harmonic",
    ),
    *("idealgas", "kim", "lammpslib", "lammpsrun", "lj", "morse", "tersoff", "tip3p", "tip4p"),
}


def code_class(calculator: Any) -> tuple[str, type] | None:
    """The name under which a calculator's code is listed, and the class of its that is the adapter."""
    for kind in type(calculator).__mro__:
        if kind.__module__.startswith("gpaw.") and kind.__name__ == "ASECalculator":
            return "GPAW", kind
        if kind.__name__ in ADAPTERS and kind.__module__.startswith(("ase.", "gpaw.", "tblite.")):
            return kind.__name__, kind
        if kind.__name__ == "GenericFileIOCalculator":  # Made from a bare template, as for a socket.
            names = [name for name in ADAPTERS if name.lower() == calculator.template.name]
            return (names[0], kind) if names else None
    return None


def code_of(calculator: Any) -> str:
    """The calculator's name in ``ADAPTERS``, or the empty string."""
    found = code_class(calculator)
    return found[0] if found else ""


def name_of(calculator: Any) -> str:
    """What a person calls it: the name of its class, or of its code where the class does not tell."""
    name = type(calculator).__name__
    return code_of(calculator) or name if name in ("ASECalculator", "GenericFileIOCalculator") else name


def is_classical(calculator: Any) -> bool:
    """Whether it is one of ASE's own force fields. A subclass may do anything, and is not."""
    package, _, module = type(calculator).__module__.partition(".calculators.")
    return package == "ase" and module.split(".")[0] in _CLASSICAL
