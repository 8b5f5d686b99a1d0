"""The protocols of learners and of problems, the total-variation coupling, and the runners."""
