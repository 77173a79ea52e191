"""What the training adapters share: the life cycle, the best weights and the schedules."""
