"""What every other folder may use: errors, field names, progress, the tissue's arrays, memory, threads and files."""
