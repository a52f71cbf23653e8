"""The immutable state of a study: its data, its slices, its results and what each result was made from."""
