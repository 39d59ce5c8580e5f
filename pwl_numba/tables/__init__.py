"""Read samples from users' files."""
