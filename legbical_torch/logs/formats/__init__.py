"""Logs as robots and motion capture write them, and the description that says where each signal is."""
