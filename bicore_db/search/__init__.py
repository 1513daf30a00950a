"""Communities and significant communities."""
