"""The references of the benchmarks, and two ways to count their calls."""

from ase_decaf.workflows import make_reference


def reference_named(name):
    """``emt``, a tightly converged ``xtb``, or ``sevennet``, which makes a run model-labelled."""
    if name == "sevennet":
        from sevenn.calculator import SevenNetCalculator

        return SevenNetCalculator(model="7net-0", device="cpu")
    reference = make_reference(name)
    if name == "xtb":
        reference.set(accuracy=0.1)
    return reference


def counted(spec, charge=0):
    """A reference whose ``calls`` counts its calculations."""
    reference = make_reference(spec, charge)
    reference.calls = 0
    calculate = reference.calculate

    def count(atoms, properties, system_changes):
        reference.calls += 1
        calculate(atoms, properties, system_changes)

    reference.calculate = count
    return reference


def run_counted(job, atoms, **settings):
    """The result of a job that relaxes first, and its calls: ``relaxing``, and the other ``calls``."""
    relaxing = []

    def follow(status, fraction):
        if status.startswith("step"):
            relaxing.append(atoms.calc.reference_calls)

    result = job(atoms, progress=follow, **settings)
    return result, {"relaxing": relaxing[-1], "calls": result.reference_calls - relaxing[-1]}
