"""Methods for which the mixing filters are known."""
