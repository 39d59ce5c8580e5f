"""The stored format, and reading samples from files."""
