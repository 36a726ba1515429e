"""What agents keep on disk."""
