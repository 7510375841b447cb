"""What the commands share. Nothing here imports Torch, so that `--help` answers at once."""
