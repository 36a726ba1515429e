"""From each channel's values through time to arrays on common ticks."""
