"""Keep the index exact while edges come and go: arrays in, arrays out."""
