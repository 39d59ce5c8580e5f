"""Save and load results."""
