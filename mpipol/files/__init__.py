"""Readers and writers of the files that users bring: tables, FITS maps and bandpowers."""
