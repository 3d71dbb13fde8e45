"""What the methods with known filters are built from: data terms, schedules and the noise."""
