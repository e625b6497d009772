"""CTSimU scenarios, industrial CT's JSON exchange format, as plain data."""
