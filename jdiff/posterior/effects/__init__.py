"""Models whose equation varies: with terms, or with functions that read the time or a covariate."""
