"""What the blind methods are built from: statistics, models and their updates."""
