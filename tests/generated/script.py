"""Writes a program as Python source and runs it, so that it has real globals and closures."""

from textwrap import indent

from tests.generated.generator import FIXED, PYTREES

IMPORTS = """\
import jax.numpy as jnp, numpy as np, numpyro, numpyro.distributions as dist
from numpyro import handlers
import ssm_ppl as ssm
settings = {}
"""
TRANSFORMS = {
    "direct": "{}",
    "square": "{} ** 2",
    "exp": "jnp.exp({})",
    "tanh": "jnp.tanh({})",
    "sin": "jnp.sin({})",
}
LOOKUPS = {"global dict": "settings['{}']", "closed-over list": "{}[0]"}


class Script:
    """A user's module, whose function `make` returns the model."""

    def __init__(self, program):
        self.source, self.globals, self.closed_over = write(program), {}, {}
        exec(self.source, self.globals)
        for name in program.places:
            self.store(program, name)

    def make(self):
        return self.globals["make"](**self.closed_over)

    def store(self, program, name):
        """Put the program's value of `name` where the model looks for it."""
        value = self._build(program, name)
        match program.places[name]:
            case "closure":
                self.closed_over[name] = value
            case "global":
                self.globals[name] = value
            case "global dict":
                self.globals["settings"][name] = value
            case "closed-over list":
                self.closed_over.setdefault(name, [None])[0] = value
            case "overwritten array":
                self.closed_over.setdefault(name, value)[...] = value

    def _build(self, program, name):
        if constant := program.constants.get(name):
            return eval(constant.type, self.globals)(constant.value.tolist())
        role, part = name.rsplit("_", 1)
        site = program.sites[role]
        function = "lambda x: " + TRANSFORMS[site.transform].format("x")
        return eval(_prior(site) if part == "prior" else function, self.globals)


def write(program):
    body = _priors(program) + _likelihood(program) + _extras(program)
    handlers, result = _handlers(program), "model"
    for handler, arguments in handlers:
        if program.wrapped:
            result = f"handlers.{handler}({result}, {arguments})"
        else:
            body = _block(f"with handlers.{handler}({arguments})", body)
    model = _block("def model(y, readings)" if program.has_side_site else "def model(y)", body)
    closed_over = [name for name, place in program.places.items() if "global" not in place]
    return IMPORTS + _block(f"def make({', '.join(closed_over)})", f"{model}return {result}\n")


def _block(header, body):
    return f"{header}:\n{indent(body, '    ')}"


def _look_up(program, name):
    """The expression for a value that is held outside the model, or else None."""
    if name in program.places:
        return LOOKUPS.get(program.places[name], "{}").format(name)


def _literal(array):
    return f"jnp.array({array.tolist()})"


def _prior(site):
    return f"dist.{site.prior.family}({', '.join(map(str, site.prior.arguments))})"


def _handlers(program):
    """Those around the whole model, innermost first."""
    handlers = [
        (site.kind, f"data={{'{role}': {_literal(site.value)}}}")
        for role, site in program.sites.items()
        if site.kind in FIXED
    ]
    if program.scale != 1:
        handlers.append(("scale", f"scale={program.scale}"))
    if program.scoped:
        handlers.append(("scope", "prefix='unit'"))
    return handlers


def _priors(program):
    text = "".join(f"trials = numpyro.plate('trial', {size})\n" for size in program.shape.trials)
    for role, site in program.sites.items():
        text += _site(program, role, site)
        if held := _look_up(program, f"{role}_transform"):
            text += f"{role} = {held}({role})\n"
        elif site.transform != "direct":
            text += f"{role} = {TRANSFORMS[site.transform].format(role)}\n"
    return text


def _site(program, role, site):
    start = _literal(site.value)
    if site.kind == "param":
        constraint = f"dist.constraints.{site.support}"
        return f"{role} = numpyro.param('{role}', {start}, constraint={constraint})\n"
    if site.kind in PYTREES:
        tree = f"{{'base': {start}, 'shift': 0.1}}"
        tree = f"lambda key: {tree}" if site.kind == "lazy pytree" else tree
        return f"tree = numpyro.param('{role}', {tree})\n{role} = tree['base'] + tree['shift']\n"
    prior = _look_up(program, f"{role}_prior") or _prior(site)
    prior += f".expand({site.shape}).to_event({len(site.shape)})"
    text = f"{role} = numpyro.sample('{role}', {prior})\n"
    if site.scale != 1:
        text = _block(f"with handlers.scale(scale={site.scale})", text)
    return _block("with trials", text) if site.per_trial else text


def _likelihood(program):
    identity = f"jnp.eye({program.shape.states})"
    transition = f"decay[..., None] * {identity}" if "decay" in program.sites else "transition"
    text = f"""\
dynamics = ssm.LinearDynamics(
    {transition}, bias=drift, noise_var=state_var,
    initial_cov={_look_up(program, "spread")} * {identity}, num_steps=y.shape[-2],
)
z = numpyro.sample('z', dynamics)
bias = ssm.per_step({_look_up(program, "offset")})
numpyro.sample('y', ssm.GaussianEmission(z, loadings, bias=bias, noise_var=noise_var), obs=y)
"""
    centre = "y = y - np.asarray(y)[..., :1, :]\n" if program.reads_with_numpy else ""
    return centre + (_block("with trials", text) if program.shape.trials else text)


def _extras(program):
    text = ""
    if targets := _look_up(program, "targets"):
        text += f"numpyro.factor('pull', -0.02 * jnp.sum(({targets} - state_var.mean()) ** 2))\n"
    if program.has_side_site:
        law = "dist.Normal(drift.mean(), 1.5).expand(readings.shape).to_event()"
        text += f"numpyro.sample('side', {law}, obs=readings)\n"
    return text
