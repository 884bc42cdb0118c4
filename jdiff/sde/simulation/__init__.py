"""Paths of a diffusion. `simulator` chooses among the schemes in the other modules."""
