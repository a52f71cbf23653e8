"""What every step of reading shares: options, notes, errors, limits, names and matrices."""
