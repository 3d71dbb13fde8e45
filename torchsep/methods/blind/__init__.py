"""Methods that have only the recording, and return images of the sources."""
