"""The commands for devices that poll."""
