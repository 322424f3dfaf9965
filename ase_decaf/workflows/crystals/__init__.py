"""The vibrations of crystals: ``phonons``. All but ``run`` need phonopy."""
