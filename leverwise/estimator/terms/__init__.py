"""The model, one named term to a file. `term.py` has the formula in which they meet."""
