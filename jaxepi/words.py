"""Numbers in sentences."""


def plural(number: int, noun: str) -> str:
    """A count with its noun, as in "1 point" and "8,192 points". The noun must form its plural with an s."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
