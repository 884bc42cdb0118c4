"""Files and data frames to `Observations`. Nothing here imports JAX."""
