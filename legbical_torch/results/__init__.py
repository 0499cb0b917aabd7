"""What a run gives back: the calibration, its metrics and their files."""
