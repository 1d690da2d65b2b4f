"""What a user states: models, problems, schedules; and how a failure is told."""
