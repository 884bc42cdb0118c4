"""From a model and its data to draws.

`fitting.fit` takes these steps:

1. `samplers.sampler_for` asks the model to `set_up` its posterior, and has a `Sampler` made of that: by `marginal` if
   the states are observed exactly, or by `filtered.sampling` if they are hidden. Both find the mode and check the
   likelihood's accuracy around it.
2. `runner.Runner` samples until convergence, and starts again if the sampler's review of its draws asks for that.
3. `chains.Chains` advances the chains for it, in compiled chunks, on threads or devices.

With `terms="auto"`, `selection` chooses the model first.
"""
