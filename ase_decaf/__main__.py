"""``python -m ase_decaf`` is the ``ase-decaf`` command."""

from ase_decaf.cli import main

if __name__ == "__main__":
    main(prog_name="ase-decaf")
