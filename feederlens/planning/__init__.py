"""Operating envelopes, hosting capacity, compliance and the cost of reinforcement. No I/O."""
