"""The results of a fit whose state is a vector."""
