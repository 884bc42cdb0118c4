"""Volatility that changes with time (Gugushvili, van der Meulen, Schauer and Spreij, 2019)."""
