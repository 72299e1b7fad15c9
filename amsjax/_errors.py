"""What can go wrong while running: status codes inside compiled loops, exceptions on the host."""

import enum


class AmsError(RuntimeError):
    """An error met while running. Bad arguments raise `ValueError` or `TypeError` instead."""


class Status(enum.IntEnum):
    """The values of `estimate.runs.status`. Extinction is a normal end, and so is `OK`."""

    OK = 0
    NOT_FINITE = 1
    NAN_COORDINATE = 2
    SETS_OVERLAP = 3
    B_BELOW_Z_MAX = 4
    PATH_TOO_LONG = 5
    REPLAY_FAILED = 6
    TOO_MANY_PATHS = 7
    BAD_WEIGHT = 8
    NAN_SCORE = 9
    NOT_VALID = 10
    NAN_GUIDE = 11
    BAD_RATE = 12
    BAD_COUNT = 13
    BAD_EVENT = 14
    NO_WAY_OUT = 15
