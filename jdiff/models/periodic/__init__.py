"""Periodic drift with a series prior (van der Meulen, Schauer and van Zanten, 2014).

Inside this package the state is counted in periods, `y = x / period`, and `variance` is the squared volatility
of `y`. The series describes `drift / variance`, so its coefficients have no units.
"""
