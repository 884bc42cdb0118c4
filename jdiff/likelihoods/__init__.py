"""The density of each observation given the earlier ones.

For states that are observed exactly, `protocol` has the interface, and `lattice`, `bridge_rule`, `ring` and `known`
the engines. `filter` serves anything hidden.
"""
