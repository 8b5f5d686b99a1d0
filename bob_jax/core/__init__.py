"""The learner protocol, the total-variation coupling and the runners."""
