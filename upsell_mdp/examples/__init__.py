"""Bundled problem files, for `load_example` and `--example`."""
