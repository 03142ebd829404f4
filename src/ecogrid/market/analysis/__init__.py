"""The record of what happened: exported as tables, audited, and proved to a household."""
