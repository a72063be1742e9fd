"""The `indexsvc` command: one thin module for each subcommand."""
