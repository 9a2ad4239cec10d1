"""The `--out` folder: file names, writers, readers, checkpoints and retention. Internal."""
