"""The broker that feederlens can start by itself."""
