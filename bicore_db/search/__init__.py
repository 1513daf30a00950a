"""Communities, significant communities, peers and rings: arrays in, arrays out."""
