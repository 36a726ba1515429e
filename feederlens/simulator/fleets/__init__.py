"""Many simulated feeders with their real agents: their accuracy, latency and traffic."""
