"""Bytes to cells: encodings, CSV, workbooks, JSON, XML, dates and numbers."""
