"""From block numbers to what reaches the antennas. It knows nothing of receivers."""
