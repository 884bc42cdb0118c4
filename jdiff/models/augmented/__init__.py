"""Samplers that keep the path between observations as a latent variable, for any model that can describe it."""
