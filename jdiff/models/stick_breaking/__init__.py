"""Densities that change over time: geometric stick breaking (Mena, Ruggiero and Walker)."""
