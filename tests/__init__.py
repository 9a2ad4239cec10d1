"""A regular package, so that it is found before the stray `tests` package that plotext installs."""
