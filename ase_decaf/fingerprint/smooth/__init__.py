"""The default fingerprint: several weighted frames for each atom, and the density's moments in them."""
