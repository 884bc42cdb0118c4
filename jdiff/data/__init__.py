"""`Observations`, their clocks, and checks on them. Nothing here imports JAX."""
