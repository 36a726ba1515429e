"""Reading a table of readings, however it was saved. docs/readings.md describes the forms."""
