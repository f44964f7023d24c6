"""The jaxepi command: one thin module for each subcommand."""
