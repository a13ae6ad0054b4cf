"""Each model function bears the name of its factory, for displays and errors."""

import functools
from collections.abc import Callable
from typing import ParamSpec

Options = ParamSpec("Options")


def factory(make: Callable[Options, Callable]) -> Callable[Options, Callable]:
    @functools.wraps(make)
    def named(*args: Options.args, **kwargs: Options.kwargs) -> Callable:
        model = make(*args, **kwargs)
        model.__name__ = model.__qualname__ = make.__name__
        return model

    return named
