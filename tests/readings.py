def notes(dataset):
    """All that the reader told the user, as one text."""
    return " ".join(note.text for note in dataset.notes)
