"""What the views of one window share: the study, its background jobs and its messages."""
