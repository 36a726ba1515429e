"""Hardware in the loop. docs/testbed.md describes it."""
