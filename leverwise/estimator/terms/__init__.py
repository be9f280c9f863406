"""The model, one named term to a file."""
