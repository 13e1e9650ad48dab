"""What a routine returns. A fault may add `WHICH` times the index of the quantity at fault."""

OK = 0

# Requests: Python does some rare, slow work and calls again.
PREPARE = 1  # before the sample is used
REVISE = 2  # after it
SPECIALIZE = 4  # before it, now and then, in case there is faster code by now

UNUSED = 3  # from a step: the sample stands, but counts as skipped
DECLINED = 5  # from a shortcut: nothing was done, so take the long way
UNDO = 6  # the same, but what it did must be undone first

INFINITE_OUTPUT = 10
INFINITE_INPUT = 11
BAD_TIME = 12
TIME_BACKWARDS = 13
GAP_TOO_LONG = 14
DELAY_TOO_LONG = 15

BAD_INITIAL = 20
BAD_DYNAMICS = 21
BAD_MEASUREMENT = 22
STALLED = 23
STATE_OVERFLOW = 24
OVERFLOW = 25
NEGATIVE_VARIANCE = 26
CONTRADICTION = 27
BAD_INPUT = 28
BAD_JUMP = 29

# Only where the estimator recovers; Python then mends it, and has the sample taken again.
OWN_SPIKE = 30  # a wild value in this sample
PAST_SPIKE = 31  # in an earlier one

WHICH = 256
