"""The error that users are meant to read."""


class InputError(Exception):
    """Bad input. The message names the file, the place and the cause; the command line exits 2 with it."""
