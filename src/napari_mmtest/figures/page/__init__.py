"""Rendered panels laid out on a page, with legends, scale bars and labels."""
