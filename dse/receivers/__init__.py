"""What is explored: a receiver's knobs, modules and power."""
