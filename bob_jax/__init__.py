"""Online decisions with the best of both worlds."""

__version__ = "0.1.0"
