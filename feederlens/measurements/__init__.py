"""Readings, and the one treatment of their errors and gaps."""
