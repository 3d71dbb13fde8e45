"""Who each source is, by its voice or by its direction, and which are wanted."""
