"""Transition densities and simulation of scalar diffusions."""
