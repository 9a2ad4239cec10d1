"""The `--out` folder: file names, writers, readers, checkpoints and retention. Internal.

A kind of file has a line in `names.py`, and a module with its `Writer` and its reading function.
A line in `ProductFiles` makes runs write it. `RunFolder` is the way to read a folder.
"""
