"""Keeps out of the reference the methods of models and terms that only jdiff itself calls."""

_HOMES = ("jdiff.models", "jdiff.posterior", "jdiff.terms", "jdiff.interop", "jdiff.sde")
_PUBLIC = ("log_density", "simulate", "at")


def _skips(app, kind, name, member, skip, options):
    function = getattr(member, "fget", None) or getattr(member, "func", member)
    is_internal = (getattr(function, "__module__", None) or "jdiff.models").startswith(_HOMES)
    return True if kind == "class" and is_internal and name not in _PUBLIC else None


def setup(app):
    app.connect("autodoc-skip-member", _skips)
    return {"parallel_read_safe": True}
