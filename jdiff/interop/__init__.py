"""jdiff's kernels, densities and priors in the forms that BlackJAX and NumPyro take."""
