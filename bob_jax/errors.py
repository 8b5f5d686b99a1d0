"""The one exception that bad input raises."""


class InputError(ValueError):
    """Input that cannot be used. The message is one line that names the cause and the place."""


class NoRows(InputError):
    """A table has no rows, which for a live run only means that nothing is new."""
