"""The time and the cost of reinforcement."""
