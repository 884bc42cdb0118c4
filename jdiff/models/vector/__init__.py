"""`VectorDiffusion`: a drift field and a covariance of any smooth shape."""
