"""Losses, the cutting of logs into streams, and the Lightning loop."""
