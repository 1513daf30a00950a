"""Step 4: reshape a matrix, lists or baskets into edges, and number the IDs."""
