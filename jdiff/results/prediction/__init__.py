"""What the draws say about observations: scores, residuals, forecasts and replicates."""
