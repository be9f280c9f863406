"""The shapes in which people hold their history, each reduced to a row for a city and period."""
