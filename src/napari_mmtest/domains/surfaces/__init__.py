"""Closed 3D surfaces around domains, and their volumes."""
