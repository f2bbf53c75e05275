"""The errors that reach users. The text of each gives the file, the place, the cause and what to do."""


class LynxbookError(Exception):
    """The work cannot be done."""


class UsageError(LynxbookError, ValueError):
    """An option or argument is wrong in itself, whatever the input holds."""


class LimitError(LynxbookError):
    """The input is past one of the documented limits."""
