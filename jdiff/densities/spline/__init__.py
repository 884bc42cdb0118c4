"""The spline diffusion of Jenkins, Pollock and Roberts (2023): its curves, densities and prior."""
