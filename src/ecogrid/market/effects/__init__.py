"""What an experiment did to consumption, or could detect: estimates, power and the report."""
