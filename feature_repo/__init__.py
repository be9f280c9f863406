"""The Feast feature store: definitions and point-in-time retrieval."""
