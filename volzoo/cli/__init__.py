"""The `volzoo` command."""
