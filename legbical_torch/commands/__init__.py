"""One module for each subcommand, whose `run` takes the composed config."""
