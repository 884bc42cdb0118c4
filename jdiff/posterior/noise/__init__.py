"""Gaussian measurement noise, shared by the models that allow it."""
