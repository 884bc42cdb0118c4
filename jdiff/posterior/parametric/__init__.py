"""The posterior of an equation with a few parameters, each of which has a NumPyro prior."""
