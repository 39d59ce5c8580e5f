"""A regular package, so that a stray `tests` from some dependency cannot shadow it."""
