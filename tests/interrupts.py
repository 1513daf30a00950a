"""Raise KeyboardInterrupt at a chosen one of the points where Python would look for a signal."""

import dis
import sys


def interrupt_at(point, call):
    """Return the error that left the call, or None, and how many points the call reached.

    The points are where a function starts or resumes, and where a built-in one returns. The caller
    should keep the error, as a notebook does, since its traceback keeps the frames alive.
    """
    reached = 0

    def count(frame, event, _):
        nonlocal reached
        resumes = event == "call" and dis.opname[frame.f_code.co_code[frame.f_lasti]] == "RESUME"
        if resumes or event == "c_return":
            reached += 1
            if reached == point:
                raise KeyboardInterrupt

    try:
        try:
            sys.setprofile(count)
            call()
        finally:
            sys.setprofile(None)
    except KeyboardInterrupt as error:
        return error, reached
    return None, reached


def interruptions(call, step=1):
    """Run a call again and again, interrupt it `step` points later each time, and then yield."""
    point = reached = 1
    while reached >= point:
        point += step
        error, reached = interrupt_at(point, call)
        yield error
