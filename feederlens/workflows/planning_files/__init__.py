"""Planning's results as files, and its table of substations."""
