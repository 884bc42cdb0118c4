"""The exceptions and warnings that jdiff raises on purpose."""


class JdiffError(Exception):
    """Base class of every error that names a cause and a remedy."""


class DataError(JdiffError, ValueError):
    """The observations, or the file that holds them, cannot be used as they are."""


class ModelError(JdiffError, ValueError):
    """The model, the method or one of their settings cannot be used as asked."""


class JdiffWarning(UserWarning):
    """A result was returned, but there is a reason to doubt it."""
