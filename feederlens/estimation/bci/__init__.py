"""BCI, in batch and recursively."""
