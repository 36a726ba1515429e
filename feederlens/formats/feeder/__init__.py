"""Feeder files and scenario files. docs/files.md describes them."""
