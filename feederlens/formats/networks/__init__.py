"""What every import of a feeder shares, and the readers of pandapower, power-grid-model and plain tables."""
