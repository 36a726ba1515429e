"""The network: its elements, their topology, the reduction to a tree, and what makes one unusable."""
