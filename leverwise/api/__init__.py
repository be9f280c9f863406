"""The Python interface. `leverwise` itself gives its names."""
