"""All that a configuration points to, read together, and the features made of it."""
