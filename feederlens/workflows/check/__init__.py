"""`check`: what was understood of a feeder and its readings, and what they allow."""
