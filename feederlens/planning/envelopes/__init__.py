"""Operating envelopes."""
