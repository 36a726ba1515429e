"""What each column holds, and for which meter and phase."""
