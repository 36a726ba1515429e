"""The agent at the head."""
