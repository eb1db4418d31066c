"""The version, and the entry point through which ``qutip.about()`` lists it."""

__version__ = "0.1.0"


def version() -> tuple[str, str]:
    return "qutip-pqsd", __version__
