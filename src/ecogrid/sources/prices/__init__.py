"""Price files of every known format, read into one series."""
