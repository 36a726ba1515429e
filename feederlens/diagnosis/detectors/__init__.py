"""Quick statistics, one kind of evidence a file, which propose hypotheses or give findings outright."""
