"""From integer sums to a loss with its interval."""
