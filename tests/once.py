"""Slow results that several tests share."""

import inspect
from functools import cache, wraps


def once(function):
    """Like `functools.cache`, but a default that is spelt out is the same call."""
    cached, signature = cache(function), inspect.signature(function)

    @wraps(function)
    def call(*arguments, **keywords):
        bound = signature.bind(*arguments, **keywords)
        bound.apply_defaults()
        return cached(*bound.args, **bound.kwargs)

    return call
