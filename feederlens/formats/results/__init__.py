"""Writing readings and results, as tables and as frames."""
