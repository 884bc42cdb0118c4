"""What models share: their protocol, the search for a mode, latent states, refinement and prediction."""
