"""A `Scene` as pixels, with neither OpenGL nor a display."""
