"""Chains, devices, stopping and progress. Knows no particular model."""
