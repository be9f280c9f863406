"""The shapes in which people hold their history, each reduced to the one panel."""
