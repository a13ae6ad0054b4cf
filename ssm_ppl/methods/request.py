"""What a fit is asked for, apart from its data."""

import inspect
import json
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax

from ssm_ppl import zoo
from ssm_ppl.data.dataset import Data, read_data
from ssm_ppl.data.dates import DATES
from ssm_ppl.data.uneven import TIMES
from ssm_ppl.priors.constants import LABELS, Static
from ssm_ppl.program.covariate_gaps import bind_covariates
from ssm_ppl.program.program import Program
from ssm_ppl.validation import collect_warnings


class Request(NamedTuple):
    model: Callable  # under any handler
    method: str
    options: dict[str, Any]  # the method's own
    seed: int = 0
    progress: bool = False
    init: Mapping[str, Any] | None = None
    align: bool | None = None
    mesh: Any = None
    among_many: bool = False  # series, which are padded to share their compiled code

    @property
    def key(self) -> jax.Array:
        return jax.random.key(self.seed)

    def read(self, y: Any, covariates: Mapping[str, Any] | None) -> Data:
        timed, dated = (needs_argument(self.model, name) for name in (TIMES, DATES))
        plain = inspect.unwrap(self.model)
        read = partial(
            read_data, y, covariates, periods=getattr(plain, "periods", None), dated=dated
        )
        if not getattr(plain, "takes_any_index", False):
            return read(timed=timed)
        return read(timed=_is_off_grid(read))

    def bind(self, data: Data, constants: dict[str, Any] | None = None) -> Program:
        args, kwargs = data.arguments
        _require_arguments(self.model, args, kwargs)
        labels = {LABELS: Static(json.dumps(data.labels()))}
        with data.naming_cells():
            return bind_covariates(self.model, args, kwargs, labels | (constants or {}), self.init)


def _is_off_grid(read: Callable[..., Data]) -> bool:
    """Whether the data's index holds floats, or times that lie on no grid."""
    with collect_warnings():
        try:
            time = read(timed=False).first.time
        except ValueError:  # any other fault shows again
            return True
    return time is not None and time.dtype.kind == "f"


def needs_argument(model: Callable, name: str) -> bool:
    own = inspect.signature(model).parameters.get(name)
    return own is not None and own.default is own.empty


def _require_arguments(model: Callable, args: tuple, kwargs: dict[str, Any]) -> None:
    try:
        inspect.signature(model).bind(*args, **kwargs)
    except TypeError as error:
        name = getattr(model, "__name__", "model")
        is_factory = model is getattr(zoo, name, None)
        raise TypeError(
            f"zoo.{name} makes a model, so call it first: zoo.{name}(...)."
            if is_factory
            else f"fit calls model(y, **covariates) with the covariates {list(kwargs)}, but the "
            f"model is {name}{inspect.signature(model)}: {error}."
        ) from None
