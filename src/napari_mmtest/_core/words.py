"""Numbers in sentences."""


def counted(number: int, one: str, many: str | None = None) -> str:
    """Return "1 spot" or "2,000 spots". Give `many` where it is not `one` with an s."""
    return f"{number:,} {one if number == 1 else many or one + 's'}"
