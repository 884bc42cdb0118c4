"""The likelihood of a rough series: one with jumps, a hidden factor on its volatility, outliers or rounding.

One filter sums out all that is hidden. `readings` lays out the data, `moments`, `jumps` and `factor` say what can
happen in a step, `filtering` weighs that against each reading, and `steps` joins them.
"""
