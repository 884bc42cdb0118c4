"""The choice of terms: residuals show which are worth trying, and the evidence of the real model decides."""
