"""The whole system on a simulated feeder."""
