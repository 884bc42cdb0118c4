"""Sampling a posterior on the filter.

`sampling.sampler` takes these steps:

1. `mode_search` finds one or two modes, each a `local_mode.Mode`.
2. `reference` refines the filter until it is accurate around them, and tilts it to cancel the slope of its error,
   part of which `bias` measures by simulation.
3. Pilot runs of the NUTS `kernel` give the `training` of an `emulator` its examples, teach `preconditioning` better
   coordinates (`metric`, `marginals`), and show the `remainder` of the error.
4. The main run's draws get importance `weights` for what is still left.

Each run is an `attempt`. What the fit hands on is in `kept`.
"""
