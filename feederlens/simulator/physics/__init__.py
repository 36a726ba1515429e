"""Feeders, households and meters that exist only as numbers."""
