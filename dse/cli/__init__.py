"""The commands. Nothing here imports Torch, so that `--help` answers at once."""
