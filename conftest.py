import pytest


@pytest.fixture(autouse=True, scope="session")
def _examples_run_as_a_script(doctest_namespace):
    """The library tells a user's classes from its own by their module, so an example's must not be in `bob_jax`."""
    doctest_namespace["__name__"] = "__main__"
