"""From a feeder file: each gateway's configuration and credentials, and the broker's access rules."""
