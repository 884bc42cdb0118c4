"""A Gaussian-sum filter, which integrates out whatever is hidden: noise, jumps, volatility, forces and outliers.

Start at `filtering.Filter.step`. The notation is that of Särkkä and Svensson, Bayesian Filtering and Smoothing.

    series               lays the observations out as rows, in `blocks` that run side by side from their `starts`
    filtering            the loop over the rows
    prediction           the prior at the end of a row: `propagation` solves the equation, `mixture` adds jumps and
                         walls, and `factor` adds stochastic volatility
    update               Bayes' rule and moment matching: `scalar_observations` says what a row observes, and
                         `observation` gives its density
    outliers             one belief for each length of the current run of outliers
    smoothing            backward sampling of the hidden paths
    grid                 a point-mass filter, for one hidden state that is far from normal
    records              what these pass to each other, and the names of the axes
"""
