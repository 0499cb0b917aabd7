"""Learn a legged robot's estimator noise and kinematics from one log."""
