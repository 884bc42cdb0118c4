"""The `jdiff` command: arguments in, files out."""
