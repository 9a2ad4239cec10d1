"""The work of `check`, `fetch`, `solve` and `validate`: the commands that do not run the loop. Internal."""
