"""The filter, which sums out whatever is hidden: noise, jumps, a volatility factor, forces, outliers and components.

`series` lays the readings out in `blocks`, and `filtering` runs over them. For each row it takes the prediction from
`propagation`, splits that by `mixture`, and asks `observation` for the reading's density. `smoothing` goes back.
`factor` follows the volatility factor, and `sightings` says what a row shows of the state.
`records` has what they pass to each other. `grid` is the belief for one hidden state that is far from normal.
"""
