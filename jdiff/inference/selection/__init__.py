"""`terms="auto"`: a pilot fit, cheap surrogate models of its residuals, and a stepwise search among those."""
