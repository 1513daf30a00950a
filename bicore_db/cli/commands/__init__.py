"""The commands, grouped by what they do. A new one is also listed in `bicore_db.cli.COMMANDS`."""
