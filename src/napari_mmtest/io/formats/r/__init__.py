"""The parts of the reader of R files: R's serialization, its basic values, and the two families of objects."""
