"""The joint estimate, which is the default."""
