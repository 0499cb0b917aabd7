"""Makers of logs whose noise, biases and geometry are known."""
