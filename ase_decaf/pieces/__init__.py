"""Small periodic cells cut from a structure that is too large for the reference. See docs/large.md."""
