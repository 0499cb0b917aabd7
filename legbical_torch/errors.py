"""The errors a user can mend. The command line prints them as one message and exits with status 1."""

import difflib
from collections.abc import Iterable


class LegbicalError(Exception):
    """Bad input or a missing tool. The message says what arrived, what was expected, and the choices."""


class SolveError(LegbicalError):
    """A lower solve was not accepted, so there is no estimate and no gradient. Upper methods back off from it."""


def choices(name: str, known: Iterable[str], most: int = 20) -> str:
    """A sentence that lists what `name` could have been, nearest first."""
    names = list(known)
    nearest = difflib.get_close_matches(name, names, n=most, cutoff=0.0) if len(names) > most else names
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return f"The choices are: {', '.join(nearest)}{more}."
