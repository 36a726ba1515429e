"""Compliance with a voltage standard."""
