"""The base class of the learners for experts and task systems that are given the switching cost."""

from bob_jax.core.learner import Learner, Number


class KnowsSwitchCost(Learner, trusted=True):
    """A learner whose first field is the switching cost that it assumes. Running it under another gives a warning."""

    switch_cost: Number

    @property
    def _built_for(self) -> Number:
        return self.switch_cost
