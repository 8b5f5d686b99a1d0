"""The one exception that bad input raises."""


class InputError(ValueError):
    """Input that cannot be used. The message is one line that names the cause and the place.

    It is a `ValueError`.

    Example:
        >>> from bob_jax import Constant, run
        >>> try:
        ...     run(Constant(5), [[0.0, 1.0]], 1.0)
        ... except InputError as error:
        ...     print(error)
        there is no option 5: they are numbered 0 to 1
    """


class NoRows(InputError):
    """A table has no rows, which for a live run only means that nothing is new."""
