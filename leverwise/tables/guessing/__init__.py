"""A first configuration: each column's role, reasoned from its values and its name."""
