"""The agent beside a meter."""
