"""The first step: what each dropped file is, from its name and first lines, and which files belong together."""
