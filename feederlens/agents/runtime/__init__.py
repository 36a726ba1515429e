"""What joins an agent's logic to the broker, the clock and the operating system."""
