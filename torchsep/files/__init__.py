"""Reading and writing audio, filters and results."""
