"""Users' tables: one reader for every file, and the checks at the boundary."""
