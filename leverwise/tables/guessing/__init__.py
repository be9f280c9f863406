"""A first configuration, reasoned from the columns' names and values."""
