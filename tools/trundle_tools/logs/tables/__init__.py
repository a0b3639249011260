"""Parses printed or saved text tables into numeric columns."""
