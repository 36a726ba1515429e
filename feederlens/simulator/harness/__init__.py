"""One feeder's real agents in one process, on a broker or in memory."""
