"""The codes of which a few facts say all that must be known."""

from dataclasses import replace

from ase_decaf.references.adapters.adapter import SPIN_WORDS, Adapter, Flag

_ALWAYS = r"\A"
_DEMON = Adapter(
    charge=("input_arguments.CHARGE",),
    multiplicity=("input_arguments.MULTIPLICITY",),
    incidental="print_out|guess|deMon_restart_path",
    no_cell=_ALWAYS,
    output="deMon.out",
)

OTHERS = {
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
        open_keys=True,
        more_outputs=("abinit.abo",),
    ),
    "ACE": Adapter(hidden_state=_ALWAYS, no_cell=_ALWAYS, output="{prefix}.log"),
    "Aims": Adapter(
        charge=("charge",),
        unpaired=("fixed_spin_moment",),
        open_shell={"spin": "collinear"},
        moments="guess",
        incidental=r"sc_iter_limit|\w+_mix_param|n_max_pulay|preconditioner|output|output_level|ks_method"
        r"|elsi_\w+|use_local_index|load_balancing|compute_(forces|analytical_stress)|use_pimd_wrapper",
        moves=r"^(relax_geometry|relax_unit_cell)=(?!none)|^md_run=",
        open_keys=True,
        output="{outputname}",
        failed="(?i)SELF-CONSISTENCY CYCLE DID NOT CONVERGE|SCF cycle not converged",
        geometry=("{outputname}", "aims-output"),
    ),
    "CRYSTAL": Adapter(
        moments="guess",
        hidden_state="^otherkeys=.*(charged|spinlock)",
        incidental="guess",
        output="OUTPUT",
        failed="SCF ENDED - TOO MANY CYCLES",
        restart=("fort.9", "fort.20"),
        asks_restart="^guess=t",
    ),
    "Demon": _DEMON,
    "DemonNano": replace(_DEMON, output="{prefix}/deMon.out"),
    "DMol3": Adapter(
        charge=("charge",),
        unpaired=("spin",),
        open_shell={"spin_polarization": "unrestricted"},
        incidental=r"scf_(iterations|diis|\w+_mixing)",
        moves="^calculate=opt",
        open_keys=True,
        output="{prefix}.outmol",
        more_outputs=("{prefix}.grad",),
    ),
    "ELK": Adapter(
        moments="guess",
        hidden_state="^(chgexs|momfix)=",
        incidental="maxscl|mixtype|beta0|tforce",
        open_keys=True,
        output="INFO.OUT",
    ),
    "GPAW": Adapter(
        charge=("charge",), moments="guess", incidental="eigensolver|random|symmetry", open_keys=True
    ),
    "MOPAC": Adapter(
        charge=("charge",),
        reads_charges=True,
        moments="fix",
        hidden_state=rf"^task=.*(charge=|ms=|{SPIN_WORDS})",
        incidental_text=r"\b(threads=\d+|itry=\d+|gradients)\b",
        moves="^task=(?!.*1scf)",
        flags={"forces": Flag("^task=.*grad", "add GRADIENTS to task")},
        output="{prefix}.out",
        failed="UNABLE TO ACHIEVE SELF-CONSISTEN|FAILED TO ACHIEVE SCF",
        dipole_origin="centre of mass",
    ),
    "Octopus": Adapter(
        hidden_state="^(excesscharge|spincomponents)=",
        incidental=r"maximumiter|mixing\w*|mixfield|eigensolver\w*|output\w*|fromscratch|par[a-z]*(states|domains)",
        moves="^calculationmode=(go|td)",
        output="static/info",
        failed=r"SCF \*not\* converged",
        open_keys=True,
        usual_keys="BoxShape ConvRelDens ExcessCharge ExtraStates KPointsGrid PeriodicDimensions Radius"
        " PseudopotentialSet Smearing SmearingFunction Spacing SpinComponents TheoryLevel XCFunctional",
        restart=("restart",),
        restarts_unasked=True,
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
        open_keys=True,
        usual_keys="convergence energy_cutoff scf_criterion scf_electronictemperature scf_energycutoff"
        " scf_kgrid scf_ngrid scf_spinpolarization scf_system_charge scf_xctype",
        output="{prefix}.out",
    ),
    "Psi4": Adapter(
        charge=("charge",),
        multiplicity=("multiplicity",),
        open_shell={"reference": "uhf"},
        incidental="psi_scratch",
        no_cell=_ALWAYS,
    ),
    "QChem": Adapter(
        charge=("charge",),
        multiplicity=("multiplicity",),
        moments="fix",
        incidental=r"jobtype|max_scf_cycles|scf_(max_cycles|algorithm|guess)|mem_\w+",
        attributes=("basisfile", "ecpfile"),
        moves="^jobtype=(opt|ts|aimd|rpath)",
        flags={"forces": Flag("^jobtype=(none|force)", "leave out jobtype, or set it to force")},
        open_keys=True,
        file_keys=("basisfile", "ecpfile"),
        no_cell=_ALWAYS,
        output="{prefix}.out",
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
        usual_keys="DM.MixingWeight DM.Tolerance ElectronicTemperature MaxSCFIterations MeshCutoff NetCharge"
        " OccupationFunction PAO.BasisSize PAO.SplitNorm SCF.DM.Tolerance SCF.EDM.Tolerance Spin.Total",
        more_outputs=("FORCE_STRESS",),
        restart=("{prefix}.DM",),
        restarts_unasked=True,
    ),
    "TBLite": Adapter(charge=("charge",), reads_charges=True, multiplicity=("multiplicity",), moments="fix"),
    "Turbomole": Adapter(
        charge=("total charge",),
        multiplicity=("multiplicity",),
        open_shell={"uhf": True},
        incidental=r"scf iterations|\w+ damping|damping adjustment step|ri memory|title|task",
        attributes=("calculate_energy", "calculate_forces", "post_HF", "control_input"),
        open_keys=True,
        no_cell=_ALWAYS,
    ),
}
