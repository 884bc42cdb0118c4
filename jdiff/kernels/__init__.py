"""Markov kernels and preconditioners shared between models."""
