"""Every number that trades one good against another, with the reason for its value.

None of these is needed to read a saved model, so they may change between releases. The numbers that define
what a saved model means are not here: they stand in each term's file and in ``fingerprint/smooth``, and
changing one needs a new model format. Choose values on a part of a training set, never on its test set.

A *row* is one labelled number, such as a force component. A *column* is one weight of the model.
"""

# ---- The size of the basis. The cost of a step grows with the inducing points, and that of a fit with
# ---- the cube of the columns. Counts of points are for each element.

FEWEST_POINTS = 128
"""Enough to span the surroundings of a single label. From here on there is one point for each row."""
USUAL_POINTS = 768
"""Where that growth pauses, so that a step on a small molecule stays under a millisecond."""
ROWS_FOR_MORE_POINTS = 8000
"""With about ten rows for each point, the basis limits the accuracy more than the labels do."""
POINTS_GROWTH = 0.8
"""The power of the rows by which the points then grow. Below 1, each weight still gains labels."""
MOST_POINTS = 2048
"""A step is then three times as slow as at the usual size."""
USUAL_COLUMNS, LEAST_COLUMNS = 4800, 2000
"""Many elements share the first, which grows as the points do. Lack of memory cuts it down to the second."""
USUAL_PRODUCTS, ROWS_FOR_A_PRODUCT = 1075, 4
"""Where the bond term's columns pause, until there are so many rows for each."""
VECTOR_POINTS, ROWS_FOR_A_VECTOR_POINT = (64, 512), 2
"""The bounds for direct forces and dipoles. A point has three or four columns, and so needs more rows."""
BORN_COLUMNS, BORN_CUTOFFS = 2400, (5.0, 7.0)
"""The most columns for Born charges, and the Å between which their cutoff takes in a few shells of atoms."""
MEMORY_LIMIT = 8e9
"""Bytes that a fit may take by default, which an ordinary laptop or one core's share of a node can spare."""

# ---- The choice of the basis

CROWDED = 5.5
"""The mean coordination above which frames are not tried. From about 6 their window narrows, which makes the
surface rough and the step slow."""
BOUND_TO_CROWDED = 0.9
"""So is an element with this share of its atoms nearest to crowded ones. Frames gain nothing on an anion."""
NETWORK = 3.8
"""The coordination from which the bond term is tried too. In water it is dear, and gains nothing."""
NEIGHBOURS, LONGEST_CUTOFF = 48, 8.0
"""A cutoff that may grow holds so many atoms, up to so many Å. A step then costs what it does in copper, and
the error in molten NaCl falls by a third. In molecules the multipole term has the longest."""
THREE_BODY_REACH = 2.6
"""Å beyond the covalent radii in a molecule, which takes in second neighbours. Elsewhere it is the cutoff."""
THREE_BODY_GROUPS = {"networks": 4, "others": 6}
"""Beyond so many, elements of like size share their three-body functions, whose number goes with the square.
In a network the bond term still tells them apart."""
BOND_REACH = 1.1
"""Å beyond the usual contact. It takes in the first shell of a hot metal, and the second of a bcc one."""
LEAST_BOND_REACH = {"crowded": 0.72, "open": 0.88}
"""Of the cutoff, which then makes bonds of about 16 neighbours. Those between anions gain 6 % in a salt, and
second neighbours 2 % in silicon. A network is open if no element is crowded."""
BOND_WHITENING = 0.4
"""The power of its spread by which each component is divided, so that the slight ones get more of a say."""
BOND_NONLINEARITY = 0.08
"""The variance of all the components together, in ranking their products. A salt does best with squares
alone, and a metal with half of them cubic."""
BOND_FAMILIAR = 0.008
"""A component with far more than this share of the variance makes no bond novel."""
BOND_SHARES = (1.0, 0.3, 0.1)
"""Of a force, expected from the products of each degree. They fall as in the kernel at ``FIRST_LENGTH``."""
MEANS_SAMPLE = 12
"""Structures from which a term takes what are only means, such as its radii, channels and offsets."""
OWN_CHANNEL = 0.4
"""An element's own density beside the one that all share. It is small, since metals are much alike."""
CHARGE_CHANNEL = 3.0
"""The metals' density less the non-metals', beside the shared one. It matters most in a salt."""
ELEMENT_GAIN, STRETCH_GAIN = 2.5, 7.0
"""In RMS spreads of what an end sees: another element counts as 3.5 of them, and a bond 15 % longer as one.
Errors change by a few per cent when either is doubled or halved."""
COULOMB_CUTOFF = 10.0
"""Å. In liquid water it gains nine tenths of what the whole Ewald sum does, and 8 Å half."""
RATTLE = 0.04
"""Å in each coordinate, about a bond's thermal motion, for the unlabelled copies that widen the basis."""
POINTS_FOR_MORE_COMPONENTS = 1024
"""Above this the projection may keep twice the components. Fewer points could not fill so many dimensions."""
CENTRING_LABELS, CENTRING_FORMULAS = 16, 64
"""Sampled for the mean of each column. The centring only helps the conditioning, and need not be exact."""

# ---- What the labels choose

CHOOSING_FORCES, LEFT_OUT_ROWS = 2500, 3600
"""Of forces: the fewest that may choose, and the most that are left out. A gain is then known to 2 or 1 %."""
PRICES = {"frame": 0.015, "bond": 0.04, "multipoles": 0.03, "coulomb": 0.01, "doubling": 0.015}
"""The share of the error that a term, a frame on each atom or twice the size must remove to pay its way."""
PROMISING = 3.0
"""Prices that half the basis must gain over a quarter, for the whole to be tried after a draft that gained
little. Each doubling then gains half as much as the last or less, and a gain is known to about one price."""
DRAFT_ROWS, DRAFT_COLUMNS, DRAFT_COMPONENTS = 12_000, 1300, (96, 64)
"""The size of the draft. Its frames keep more even and odd components, among which the model then picks."""
EMPHASIS, LEAST_EMPHASIS = {"bond": 1.0, "frames": 0.7}, 0.02
"""The power of the draft's steepness that stretches a feature, and the least steepness beside a usual one."""

# ---- Hyperparameters

FIRST_LENGTH = 2.0
"""Times the RMS distance between features. Smooth surfaces want a kernel wider than the data."""
SEARCH_COLUMNS, SEARCH_ROWS_FOR_A_COLUMN = {"fit": 1300, "rebuild": 800}, 2
"""The basis on which length scales are compared. With fewer rows, each would fit the labels perfectly."""
BALANCE_ROUNDS = {"first": 6, "next": 3, "final": 2}
"""Each round costs a factorisation. Later searches start from earlier results, and need fewer."""
TYPICAL_VALUE = {"forces": 1.0, "dipole": 0.1, "born_effective_charges": 0.5}
"""eV/Å, e·Å and e in a rattled structure. They set the prior where labels cannot, as in a crystal."""
BASELINE_SPREAD = 0.3
"""By so much a baseline's weight may differ from 1, until the labels tell. They can still bring it to 0."""
TYPICAL_NOISE = {
    "energy": 3e-4,
    "forces": 1e-3,
    "stress": 3e-3,
    "dipole": 3e-5,
    "born_effective_charges": 1e-3,
}
"""Of a well-converged calculation, in eV, eV/Å, eV, e·Å and e. Each counts as one observation of noise."""
ENERGY_LEVER = {"molecules": 0.15, "on the fly": 0.05, "fitted": 0.012}
"""Å. The noise of the forces times this distance is the noise that an energy should be allowed. It is a
thermal displacement, and less in condensed matter, where one energy stands against hundreds of forces. A fit
there has energies to spare, and the last gains 6 to 30 % in them for 1 to 3 % in the forces."""
LEAST_ENERGY_NOISE = {"molecules": 0.1, "on the fly": 1e-3, "fitted": 1e-3}
"""The share of its variance that an energy's noise keeps, so that noisy energies cannot spoil the forces."""
RESTRAINT = 2.5
"""A fit in condensed matter divides its prior variances by the power of this that labels left out prefer.
The misfits of neighbouring atoms go together, which the likelihood takes for signal."""
RESCALING_WIDTH = 0.7
"""Of the log-normal priors on the last factors of scale and noise: a factor of two is unremarkable."""
RESCALING_BOUNDS = {"scale": (-3.0, 8.0), "noise": (-1.0, 8.0)}
"""Logarithms of those factors. The noise may fall only a little: a basis drawn from the labels fits them
better than anything else, so with about as many columns as rows the likelihood asks for too little."""

# ---- Rebuilding while learning

REBUILD_GROWTH = 1.5
"""Rebuild when the labels have grown by this factor. All rebuilds together then cost three of the last."""
REBUILD_MISFIT = 4.0
"""Rebuild sooner if an update leaves its label off by this many times the noise: the basis lacks it."""
LEAST_REBUILD_GROWTH = 1.1
"""But not before this growth, or a noisy reference would cause a rebuild at every label."""
LEARN_ONE_BY_ONE = 20
"""A model that is given more labels than this at once is fitted afresh, which is then quicker."""
ATOMS_FOR_A_WRITE = 30_000
"""For every so many in its labels, a store's model is written one label less often. They fill 1.5 MB."""
FEWEST_TO_KEEP = 100
"""Labels from which a store keeps the posterior, a file of up to 1 GB. With fewer it is soon made again."""

# ---- Uncertainty

DRAWS = 6
"""From the posterior, to stand for it in a step. Three components of six give ``forces_std`` to 17 %."""
NOVELTY_STD = 0.1
"""eV/Å for an atom twice as far out, in squared distance, as is usual. It reaches the default threshold."""
NOVELTY_MARGIN = 1.5
"""An atom may lie this much further out than any surveyed one, since the survey is only a sample."""
USUAL_GAP = 2
"""Levels by which an atom's count of neighbours may differ from every labelled one's. That is a ninth of the
count inside a metal, or a third of an Å in the height of an atom that lands on it."""
SURVEY = {"atoms": 3000, "fewest": 3, "most": 60}
"""The atoms, and the bounds on the structures, that show how far out is usual. Each costs a prediction."""
PROBES = {"atoms": 1200, "fewest": 3, "most": 20, "largest": 500}
"""The same for the labels left out to calibrate a fit. Each costs the cube of its atoms, hence the last."""

CHECKS_KEPT = 40
"""The later half of these calibrates the uncertainty: enough for a tail, and few enough to follow a run."""
CHECK_HALF_LIFE = 0.3
"""As a share of the checks kept. A young model changes fast, so its checks must age as fast."""
ATOMS_IN_A_CHECK = 256
"""A larger structure is sampled, which keeps the model file and the calibration's cost small."""
COVERED, COVERED_WITHIN = 0.97, 2.1
"""This share of checked atoms must lie within so many expected errors. It aims a little above 95 % within
two, and leaves errors with a normal tail as the likelihood found them."""
FLATTERY = 1.2
"""A label left out of the weights has still shaped the basis, so its error is taken as this much larger."""
NEGLIGIBLE_ERROR = 1e-4
"""eV/Å. Errors this small, such as those that symmetry makes zero, say nothing of the large ones."""
ATOMS_FOR_A_SCALE = 4.0
"""With so many checked atoms, an element's own scale gets half its logarithm. One adsorbate soon has them."""
TOTALS_MARGIN = 1.5
"""On the factors of energy and stress. Ten checks and six draws each leave them unsure by a quarter."""
FREAK = 12.0
"""An error counts as at most this many deviations: one surprise may raise the doubt, but within bounds."""
SURPRISE = 2.0
"""A check is a surprise if its worst error is so many times its largest doubt."""
FASTEST_FALL = 0.8
"""Of the doubt's factor, from one check to the next. In a collision, two good checks prove little."""
ERROR_POWER = 0.75
"""Of the doubt, with which the error is taken to go from step to step. It is below 1 because the doubt is
itself rough, and an alarm picks a step where it came out too high."""
FEW_CHECKS = 4.0
"""The doubt is raised by this over (1 + checks)²: five times with no check, twice with one, 3 % with ten."""
FEW_ATOMS, FEW_ATOMS_CAP, FEW_ATOMS_POWER = 20, 1.5, 1.5
"""It is raised further by (20 / checked atoms)^1.5, the ratio at most 1.5, because a tail of 3 % cannot be
seen in a handful of atoms. That doubles it at 20 atoms, and adds 9 % at 100."""

# ---- Asking the reference. These are all the constants of the rule.

THRESHOLD, THRESHOLD_CAP = 0.1, 0.5
"""eV/Å on the worst atom, between which "auto" stays. Twice the cap is the force of a thermal collision."""
RECENT = 20
"""The latest checks, which tell what is usual. A brief event has too few calls to become so."""
HEADROOM = 2.0
"""The threshold over the worst atom's error in a good check: one that only a quarter of them beat."""
AIM = 0.006
"""eV/Å. With n labels and an error e, a check waits (n · AIM / e)² steps more than the shortest gap. A lower
error counts as this one, since the checks must still calibrate the doubt and measure the error."""
SHORTEST_GAP, LONGEST_GAP = 10, 2000
"""Steps between routine checks. Closer labels teach the same, and the longest is a twentieth of the 1 % of
calls that a run may take."""
RESERVE = 0.1
"""The share of a budget that routine checks leave for alarms."""
PACE = 0.25
"""A budget's calls grow as this power of the steps. By default it is a third. Sooner makes up for the
reserve, because an early label serves more of the run."""
TRUST = 4.0
"""With an accuracy, a wait is at most the usual one times this power of the accuracy over the error. Errors
grow as about the tenth root of the wait, so this is well short of what would use up the margin."""
REACH = 10.0
"""An accuracy is out of reach if so many times the labels would not give it."""

# ---- A reference that fails, hangs or is wrong

FAILURES_IN_A_ROW = 6
"""Structures, after which the input must be at fault. If one in ten fails, so many do once in a million."""
NEAR, VERY_NEAR = 0.01, 3e-4
"""Å in each coordinate. The first is about a step of dynamics, for a new try after a failure. Over the
second a surface is flat: the mean of the forces on its two sides is good to 3e-5 eV/Å."""
HUNG, LEAST_HUNG = 30.0, 120.0
"""A call is ended at so many times the longest so far, but not before so many seconds. An SCF that is slow to
converge takes up to ten times its usual cycles, and a file system may stall for a minute."""
SUSPECT_RATIOS, SUSPECT_ATOM = (4.0, 4.0, 6.0), 6.0
"""Errors over their uncertainties, at which a label gets a second calculation: of all the forces, the energy
and the stress, and of the worst atom. Under one true label in a hundred lies beyond them."""
UNUSUAL, UNUSUAL_RATIO = 5.0, 2.3
"""If the force error is so many times the usual one, this lower ratio will do."""
AGREEMENT = 1 / 3
"""Of their error, by which two calculations may differ. True ones differ by a hundredth of it."""
REPEATABLE = (1e-3, 1e-3, 1e-5)
"""eV/Å, eV and eV/Å³ by which they may differ in any case, as two converged SCFs do."""
STIFFEST_RESPONSE = (0.06, 0.0, 1e-3)
"""The same by which a move of ``VERY_NEAR`` may change them, as in a triple bond or in diamond."""
UNFITTED_RATIOS = {"on the fly": (4.0, 20.0), "fitted": (7.0, 20.0)}
"""A learned label is looked into if the model misses its forces or its energy by so many times the median.
One energy scatters more than many forces do. A user's set is more varied than a run, and has slabs, say."""
LEAST_MISFITS = (0.005, 0.005)
"""It must also miss by so many eV/Å, or eV over the root of the atoms."""
GROSS_MISFIT = 0.03
"""eV over the root of the atoms. A model fits its own energies ten times as well, even in a melt."""
WEAK_FORCE, FEWEST_TO_COMPARE = 0.5, 3
"""eV/Å, under which errors do not go with the size of the forces, and the fewest labels with a majority."""
UNEXPECTED = 2.5
"""With no reference, such a label is a mistake if a fit without it is off by so many uncertainties."""
MOST_MISTAKES = 0.2
"""The largest share of a fit's labels that is tried as mistakes at once. More are no exceptions."""
SLIGHT_SHARE = 0.25
"""Of the squared misfits. Labels with less raise the noise by under a sixth, and have not shaped the fit."""
SWITCHING, SWITCHING_AMONG = 8, 24
"""So many mistakes among so many answers stop a job. One in twenty gives that once in 70,000 times."""
SOME_MISTAKES, FEWEST_FOR_A_SURFACE = 3, 10
"""After so many mistakes, it also stops if it has so many labels and most of their energies fit grossly."""

# ---- With no reference to ask

LOST = 5.0
"""Thresholds of uncertainty at which a job stops. The error is then as large as a thermal force."""
LOST_ATOMS, CROWD_POWER = 100, 0.125
"""Beyond so many atoms that limit grows as this power of them, as the worst of more sound atoms does."""
OTHER_THEORY = 0.05, 10.0
"""eV an atom, and times ``energy_std``. A first label that is off by their sum is of another theory."""

# ---- Doubt about the energy and the stress of a solid

LEVERS = (0.05, 0.5)
"""Å that turn a force into an energy and a virial for each atom. At 0.1 eV/Å they allow 5 meV an atom, and
0.7 GPa in copper, which is about what thermal motion moves them by in a small cell."""
STILL_LEVERS = (0.002, 0.012)
"""The same for a solid at rest: 0.2 meV and 0.02 GPa. That is 3 % of what a strain of 1 % changes."""
STILL = 0.3
"""eV/Å. The median force in a crystal under 1 % of shear is below it, and that at room temperature above."""
RELAXED = 0.05
"""eV/Å, the usual end of a relaxation. Without symmetry, only such forces tell rest from cold dynamics."""
STRESS_PROBES = 5
"""Labels on which a model without stress labels is tested for whether it knows the stress all the same."""

# ---- What a baseline has gained

GAIN = {"atoms": 2400, "fewest": 4, "most": 100}
"""The atoms, and the bounds on the labels, of the two fits that tell. They then take under a minute."""
WORTHWHILE = 0.9
"""Of the error without it. A baseline that gains less does what a third more labels would do."""

# ---- Born charges from a reference

SECOND_BORN = 8
"""They come with the first label, with this one, and then each time that the labels have doubled."""

# ---- md

FRICTION = 0.01
"""1/fs, where the thermostat is Langevin's. A molecule then forgets its start within 100 fs."""
FEWEST_TO_RESCALE = 8
"""Free atoms. Fewer have so few modes that they may never share their energy, and so get friction."""
RESCALING_TIME = 100.0
"""fs in which velocity rescaling corrects the kinetic energy. It is a few vibrations of a solid."""
PISTON_LENGTH, PISTON_TIME = 3.0, 250.0
"""Å and fs. The piston's mass is that of the atoms times the first squared, so the cell swings at √3 times
the speed of sound over that length: in 0.3 ps for copper and 2 ps for liquid argon, and always more slowly
than the atoms. The second is its friction's time, which damps either within a picosecond."""
PISTON_SPEED = 1e-4
"""Strain per fs beyond the thermal speed. A start that is far too dense then does not fly apart."""
POSITIONS_HELD = 4_000_000
"""Of atoms in all the snapshots that are analysed at the end of a run. They take 100 MB."""
SPECTRUM_SNAPSHOTS = 200_000
"""The last so many give the spectrum. That is 100 ps at the default timestep, and takes half a minute."""
BORN_SPACING = 2.0
"""fs between the snapshots of a material that give its spectrum. That resolves up to 8,000 cm⁻¹."""
SEGMENT = 2000.0
"""fs in an NVE segment. Its lines are 33 cm⁻¹ wide, a third of the gap between water's two stretches."""
SEGMENT_SLACK = 2.0
"""Thresholds of uncertainty at which the segments warn. A few steps a little above it do a mean no harm."""
ANALYSED_SNAPSHOTS, RDF_ATOMS = 2000, 60_000
"""The most snapshots for the displacements, and atoms for g(r). A bin at a first peak is then good to 0.5
%."""
SHORTEST_SAMPLE = 0.25
"""ps. A series is averaged over so long first, which takes out the swings of the atoms and the cell."""
FEWEST_SAMPLES, FEW_SAMPLES = 12, 2.5
"""A mean needs so many independent samples, and with n its error is widened by the second over √n. That is
the scatter of a correlation time from so few, and what it falls short of the true one."""
FEWEST_CHECKS = 8
"""For the model's share of an error. Earlier ones are of a worse model, and so err on the safe side."""
SITE = 1.0
"""Å. An atom whose mean position has moved so far has left its site. Few hops are shorter."""
FREE_FLIGHT = 12.0
"""Å that an atom at the thermal speed must coast against a friction. Diffusion then loses under a tenth."""
ROUGHEST_DIFFUSION = 0.25
"""The largest relative error of a coefficient. Beyond it the value rests on a handful of hops."""
SPECTRUM_LAGS = {"molecules": 2, "matter": 8}
"""The run over the longest lag of its spectrum. Matter has broad bands, and gains more from less noise."""
CLEAR_PEAK = 3.0
"""Standard errors by which both a peak and the valley beside it may be off, and the peak still be higher."""

# ---- relax

FIRST_RADIUS, LARGEST_RADIUS = 0.1, 0.5
"""Å that an atom may move between labels: at first a bond's harmonic range, and never a third of a bond."""
STIFFNESS = 20.0
"""eV/Å², that of a single bond. It sizes the first step, since one label tells nothing of the curvature."""
ENERGY_NOISE = 2e-4
"""eV by which a step may rise if the forces fall, which is about what a loosely converged SCF leaves."""
MODEL_STEPS = 10
"""Steps on a model alone for each one allowed to a reference, since they are small and cost nothing."""
MOST_DESCENT_STEPS = 300
"""On the model between two labels. It only ends a descent that circles on a flat surface."""

# ---- vib

DIPOLE_MISS = 0.02
"""Of the typical dipole derivative. Intensities are then good to about as much of the strongest band. It
grows with the square of a tolerance above 1 cm⁻¹, or the dipoles would use up the calls that were saved."""
LOW_MODE, LOW_MODE_SLACK = 500.0, 3.0
"""Modes below this many cm⁻¹ may be so much less sure: an error in a force constant moves them the most."""
ANHARMONICITY = 10.0
"""1/Å². Times delta², it is the relative error of a central difference on a bond like O–H."""
HESSIAN_MARGIN = 1.5
"""On the model's doubt. Labelling ends when six draws happen to agree, which makes them too small then."""
MODES_FOR_A_VERDICT = 50
"""The error bars are worked out after one label for every so many modes, so a label's cost goes with the
atoms."""
HESSIAN_DRAWS = 48
"""Trial Hessians behind the error bars, which are then good to a tenth. It is a multiple of ``DRAWS``."""

# ---- phonons

SUPERCELL_LENGTH = 10.0
"""Å along each vector. An atom then meets no image of a neighbour within the model's cutoff."""
MODEL_DISPLACEMENT = 0.002
"""Å for the model's own force constants. It has no noise, and a baseline little."""
REMAINDER_RANGE = 6.0
"""Å beyond which the force constants that the model misses fall off, as those between two dipoles do."""
REMAINDER_NOISE = 0.2
"""Of the forces that those constants give. It is mostly anharmonicity that the model has not learned."""
VERDICT_POINTS, WITHIN_TOLERANCE = 25, 0.995
"""On the band path. This share of their error bars must be within the tolerance, as six draws leave
outliers."""
PHONON_MARGIN = 1.5
"""On the spread of the draws. Six of them alone need 1.2 for twice the spread to cover 95 %, and labelling
ends when they happen to agree."""
PHONON_LABELS = 12
"""The labels end at so many, or at the calls of the usual method if those are more."""

# ---- elastic

SETTLED_FORCE = 1e-4
"""eV/Å. A strain of 1 % gives forces a hundred times this, and the stress is linear in what is left."""
LABELS_FOR_A_STRAIN = 3
"""Each takes the ions several times nearer to rest. More would only follow the reference's noise."""
VOLUME_RANGE = 0.06
"""Each way, for the equation of state. It is the usual range, within which the third-order form holds."""

# ---- neb

END_FORCE = 0.01
"""eV/Å that the ends may keep at most. In a loose complex, twice this can leave 10 meV in the barrier."""
SPRING = 1.0
"""eV/Å² between images. It keeps them evenly spaced against the model's errors, and is softer than a bond."""
BAND_FORCE, CLIMBING_FORCE = 0.1, 0.5
"""eV/Å under which the band is at rest, and its top starts to climb. The saddle is refined apart from it."""
BAND_REACH, MOST_BAND_STEPS = 0.25, 150
"""Å that an atom may move, and the steps that it may take, before the band's uncertainty is looked at
again."""
BAND_DOUBT = 0.5
"""eV/Å of doubt at the top of the band, and twice that at its foot, at which the climb may begin."""
BAND_SLACK = 3.0
"""Until the doubt is within so many times that, the band is not moved at all."""
HIGHER_IMAGE = 0.01
"""eV by which another image must exceed the saddle to count as a higher barrier."""
MOST_CLIMBING_STEPS = 60
"""On the model between two labels. Newton's method needs ten, unless the surface is flat."""
SADDLE_DELTA, SADDLE_SETTLED, MOST_SADDLE_TESTS = 0.01, 0.03, 3
"""Å for the reference's tests of the imaginary mode. They end when one changes its frequency by less than
this share, or after so many. The error that then remains is of second order in that of the mode."""
SECOND_IMAGINARY = 150.0
"""cm⁻¹ above which a second imaginary mode is reported. A lower one may be the model's error on a torsion."""

# ---- Scouting, in md and explore

FIRST_LABELS = 4
"""Labelled before any walker starts. A model of fewer does not hold a structure together."""
FIRST_RATTLE = 0.03
"""Å in each coordinate for those labels: thermal in size, so that no SCF fails on them."""
ASTRAY = LOST * THRESHOLD_CAP
"""eV/Å of doubt at which a walker stops. A young model is far less wrong than it fears, and labels from its
first few steps are nearly alike."""
FEWEST_TO_SCOUT = 300
"""Steps. A shorter run is never far from its last label, and does better to ask as it goes."""
SCOUTED_SHARE, LEG_SHARE = 0.6, 0.75
"""Of the labels that routine checks would make one at a time, where the whole run is scouted and where only
its next leg is. The error is then about the same."""
LEAST_BATCH = 3
"""Otherwise a batch is half of the labels so far, so that each round's scouts run on a better model."""
DOUBTS_AMONG = 3
"""One in so many of a run's scouted labels may be a doubtful step. They spare alarms, and teach no more."""
WIDEST_SPACING = 400
"""Steps of scouting for each label. Structures so far apart are as unlike as dynamics makes them."""
SCOUTING_PATIENCE = 20
"""If scouts still get lost with so many labels, each meets something else. More would not serve the run."""
CHECKS, LABELS_FOR_A_CHECK = (4, 8), 4
"""The least and the usual size of a batch of checks, and the scouted labels that earn one. One check tells
the error to a quarter, and eight to a tenth."""
KEPT_FROM_SCOUTING = 0.12
"""The share of a budget that is left for the checks and the alarms."""
USUAL_WORKERS = 8
"""Taken for an executor that does not tell how many it has."""

# ---- Pieces of a large structure

CORE, LEAST_CORE = 5.0, 3.0
"""Å about its centre that a piece should keep exactly, as far as an atom sees, and that it must keep."""
FACE = 1.2
"""Å, half a bond. A wide piece keeps all that lies further than this from its faces."""
KEPT_SHARE = 0.6
"""Of that radius. The atoms within it have their own neighbours in the core, and so measure the error."""
PIECE_VACUUM = 10.0
"""Å between the faces of a piece with a surface, as is usual for a slab."""
PIECE_FAULTS = {"mismatch": 0.3, "crowding": 2, "thinning": 1, "holes": 2, "small core": 1, "few atoms": 0.15}
"""The weights by which cells are compared. Crowding counts double, since it makes the large forces."""
HEALING_STEPS = 100
"""Of dynamics for the faces. That is a few vibrations, and costs less than learning the label."""
PIECE_ROUNDS, PIECE_ROUNDS_IF_LOST = 3, 30
"""Of pieces for the alarms of one step. Doubt that outlasts the first is left to the next step."""
PIECE_GAP = 2
"""After n checks on pieces, the next waits at most this times n² steps more than the shortest gap. Each tests
only a dozen atoms, and this makes six in 200 steps, which tell the error to a tenth."""
LARGEST_DOUBT, DOUBTFUL_ATOMS = 500, 150
"""LAMMPS with no reference writes a doubtful structure of more atoms as a piece of the second size."""

# ---- Model.paper()

PAPER_GROWTH, PAPER_LEAST_GROWTH = 1.25, 1.05
"""As for a rebuild above, but sooner: an exact process depends more on its length scale."""
PAPER_SURPRISE = 8.0
"""Standard deviations from its prediction at which a label shows the hyperparameters to be wrong."""
PAPER_AMPLITUDES = {"forces": 0.3, "energy": 0.01, "energy_per_atom": 0.001, "dipole": 0.01}
"""The least, in eV/Å, eV, eV and e·Å, so that labels that happen to be alike do not give certainty."""
PAPER_SEARCH_ROWS, PAPER_EVALUATIONS = 600, 12
"""The search costs the cube of its rows at each evaluation. The posterior uses every row."""
PAPER_PRIOR_WIDTHS, PAPER_NOISE_RATIO = (1.5, 2.0, 6.0), 1e-6
"""Of the logarithms of length, amplitude and noise ratio, and the centre of the last. They are broad, so
they settle what a handful of labels cannot, and hardly matter after a dozen."""
