"""The errors that users see."""


class InputError(ValueError):
    """A mistake in the data or the settings. The message names the cause and the mend."""


class Cancelled(Exception):
    """Raise this from a ``progress`` callback to stop a computation. Nothing is written."""
