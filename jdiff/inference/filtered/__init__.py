"""Sampling a posterior on the filter: its modes, the check of its accuracy, NUTS and importance weights."""
