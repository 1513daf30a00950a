"""The searches, indexes and rival models that the paper compares its own with."""
