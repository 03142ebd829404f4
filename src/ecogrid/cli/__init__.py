"""The `ecogrid` command: thin commands, in one folder for each audience."""
