"""Faults named from the readings: one kind of suspect a file, and `diagnose` to judge between them."""
