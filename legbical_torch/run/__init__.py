"""From a config to a finished run: the only layer that knows Hydra."""
