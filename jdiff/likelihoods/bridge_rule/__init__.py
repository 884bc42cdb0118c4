"""Transition densities of equations that change from step to step, by quadrature along each step's bridge."""
