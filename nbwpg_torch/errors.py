"""The one exception that users are meant to read."""


class InputError(ValueError):
    """Something the user can put right. The command line prints it and exits with status 2."""
