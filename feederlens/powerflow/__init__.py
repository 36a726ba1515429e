"""The unbalanced power flow."""
