"""What everything else stands on: compilation, threads, arithmetic and argument checks."""
