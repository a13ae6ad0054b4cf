"""Each model function bears the name of its factory, and is pickled as a call of that."""

import functools
from collections.abc import Callable
from typing import ParamSpec

from ssm_ppl.compat.pickling import Remakable

Options = ParamSpec("Options")


def factory(make: Callable[Options, Callable]) -> Callable[Options, Callable]:
    @functools.wraps(make)
    def named(*args: Options.args, **kwargs: Options.kwargs) -> Remakable:
        model = make(*args, **kwargs)
        model.__name__ = model.__qualname__ = make.__name__
        return Remakable(model, functools.partial(named, *args, **kwargs))

    return named
