"""Posteriors as models set them up: priors, targets, modes, whitenings, and the curves that draws describe."""
