"""The `leverwise` command."""
