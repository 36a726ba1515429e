"""Three-phase regression from the head downwards."""
