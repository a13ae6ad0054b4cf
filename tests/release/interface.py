"""The public names and their arguments. `python -m tests.release.interface` prints them."""

import inspect
import json
import re

import numpy as np

import ssm_ppl as ssm

MODULES = ("handlers", "infer", "priors", "zoo", "plots", "datasets", "components")
METHODS = ("nuts", "gibbs", "pmmh", "svi", "map", "em", "vbem")
ENGINE_METHODS = ("init", "update", "run", "get_params", "sample_posterior")


def arguments(function):
    """Those that may come by position, in order; all names; and those that must be given."""
    if not callable(function) or function is ssm.Fit or function is ssm.FitWarning:
        return {"positional": [], "named": [], "required": []}
    found = [x for x in inspect.signature(function).parameters.values() if x.name != "self"]
    stars = {inspect.Parameter.VAR_POSITIONAL: "*", inspect.Parameter.VAR_KEYWORD: "**"}
    return {
        "positional": [x.name for x in found if x.kind is x.POSITIONAL_OR_KEYWORD],
        "named": [stars.get(x.kind, x.name) for x in found],
        "required": [x.name for x in found if x.default is x.empty and x.kind not in stars],
    }


def options(call):
    """What a function with `**options` takes, which it lists when it gets an unknown one."""
    try:
        call(unknown=None)
    except TypeError as error:
        named = re.search(r"It takes (.*)\.", str(error))[1].split(", ")
        return {"positional": [], "named": named, "required": []}
    raise AssertionError("An unknown option was accepted.")


def describe():
    owners = {"ssm": ssm} | {f"ssm.{name}": getattr(ssm, name) for name in MODULES}
    members = {f"{k}.{name}": getattr(x, name) for k, x in owners.items() for name in x.__all__}
    members |= {f"Fit.{name}": getattr(ssm.Fit, name) for name in dir(ssm.Fit) if name[0] != "_"}
    for engine in (ssm.infer.EM, ssm.infer.VBEM):
        own = (name for name in ENGINE_METHODS if hasattr(engine, name))
        members |= {f"{engine.__name__}.{name}": getattr(engine, name) for name in own}
    for name in ("sd", "parameter"):
        members[f"Setting.{name}"] = getattr(ssm.components.Setting, name)
    found = {name: arguments(member) for name, member in members.items()}
    for method in METHODS:
        found[f"options of {method}"] = options(
            lambda method=method, **x: ssm.fit(
                ssm.zoo.local_level(), np.ones(3), method=method, **x
            )
        )
    found["options of factor_analysis"] = options(lambda **x: ssm.zoo.factor_analysis(1, **x))
    found["options of ppca"] = options(lambda **x: ssm.zoo.ppca(1, **x))
    return found


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(x)}" for name, x in describe().items())
    print("{\n" + ",\n".join(lines) + "\n}")
