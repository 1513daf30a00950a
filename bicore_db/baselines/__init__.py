"""What the paper measures its own searches against. The main path imports none of it."""
