"""States and impedances by weighted least absolute values."""
