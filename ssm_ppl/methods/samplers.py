"""The sampling methods of `fit`. The keyword arguments of each are its options."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ssm_ppl.analysis.draws import Draws
from ssm_ppl.analysis.exchange import exchangeable_paths
from ssm_ppl.analysis.resources import require_memory
from ssm_ppl.infer import low_rank
from ssm_ppl.infer.chains import Chains
from ssm_ppl.infer.flat_density import (
    FlatDensity,
    Frame,
    ReparamSetup,
    ValueAndGradient,
    flatten_model,
)
from ssm_ppl.infer.gibbs import gibbs_chain
from ssm_ppl.infer.kernel import MarkovChain, warn_of_fixed_params
from ssm_ppl.infer.map import approach
from ssm_ppl.infer.nuts import NUTSChain, with_half_steps
from ssm_ppl.infer.pmmh import pmmh_chain
from ssm_ppl.infer.progress import progress_bar
from ssm_ppl.infer.relevance import Relevance, find_relevances, scatter_precisions
from ssm_ppl.infer.starts.checks import (
    BadStart,
    checked_density,
    explain_bad_start,
    require_gradients,
)
from ssm_ppl.infer.tilt import Tilt
from ssm_ppl.methods.correction import Corrector, correctable_paths
from ssm_ppl.methods.mode_search import search_modes
from ssm_ppl.methods.multistart import sees_all_data
from ssm_ppl.methods.outcome import Outcome, fixed_outcome
from ssm_ppl.methods.reparams import find_reparams
from ssm_ppl.methods.request import Request
from ssm_ppl.methods.thinning import (
    SHORTEST_WARMUP,
    choose_thinning,
    most_thinning,
    thinning_needed,
)
from ssm_ppl.program.program import Program
from ssm_ppl.validation import require_count, require_probability

# Chains start up to this many conditional standard deviations from there.
DISPERSION = 2.0
# A dense mass matrix is learned by default for up to this many coordinates.
MOST_DENSE = 20
# The bulk allows long steps, which the tails of a weakly identified state or regime may not.
ACCEPTANCE, CAREFUL_ACCEPTANCE = 0.85, 0.95
# There a run in which at most this share diverges is made again, with steps of half the size.
FEW_DIVERGENCES, MOST_HALVINGS = 0.02, 2
# With a sampled path, or factors that only trade places, NUTS thins by default, by up to so much.
MOST_THINNING = 8


class _Tuning(NamedTuple):
    """What a run may settle for itself. By default, nothing."""

    most_thinning: int = 1  # a run that proves too short is made again, thinned by up to this
    thins_from_warmup: bool = False  # so that the first run is seldom too short
    halvings: int = 0  # of the step, each with a new run, while a few draws diverge
    windows: Sequence[int] = ()  # at the start of the warm-up, in which NUTS learns its frames


def _lengths(
    program: Program, num_warmup: int, num_samples: int, num_chains: int, thinning: int
) -> tuple[int, int, int]:
    require_count("num_warmup", num_warmup, least=0)
    for name, value in {
        "num_samples": num_samples,
        "num_chains": num_chains,
        "thinning": thinning,
    }.items():
        require_count(name, value)
    size = sum(np.size(value) for value in program.trace.values().values())
    require_memory(
        3 * size * num_chains * num_samples, "These draws", "Lower num_samples, and raise thinning."
    )
    warn_of_fixed_params(program)
    return num_warmup, num_samples, thinning


def _diverged_share(statistics: Mapping[str, Any]) -> float:
    return float(np.mean(statistics["diverging"]))


def _sample(
    program: Program,
    request: Request,
    chain: MarkovChain,
    starts: list[Any],
    lengths: tuple[int, int, int],
    label: str,
    tuning: _Tuning,
) -> Outcome:
    most, thins_from_warmup, halvings, windows = tuning
    num_warmup, num_samples, thinning = lengths
    chains = Chains(chain, program, starts, request.key, threaded=request.mesh is None)
    total = len(starts) * (num_warmup + num_samples * thinning)
    with progress_bar(total, label, request.progress) as bar:
        if windows:
            low_rank.learn_frames(chains, windows, bar)
        warmup = chains.run(num_warmup - sum(windows), 1, bar)[0]
        if thins_from_warmup:
            thinning = choose_thinning(program, chains, warmup, most, bar)
            bar.total += len(starts) * num_samples * (thinning - 1)
        del warmup
        values, statistics = chains.run(num_samples, thinning, bar)
        while True:
            halves = halvings > 0 and 0 < _diverged_share(statistics) <= FEW_DIVERGENCES
            more = thinning_needed(program, values, thinning, most)
            if not halves and more == thinning:
                break
            if halves:
                chains.states, halvings = list(map(with_half_steps, chains.states)), halvings - 1
            thinning = more
            bar.total += len(starts) * num_samples * thinning
            values, statistics = chains.run(num_samples, thinning, bar)
    ordered = {name: values[name] for name in program.trace.values()}
    if broken := [name for name, value in ordered.items() if not np.isfinite(value).all()]:
        raise FloatingPointError(
            f"{label} drew values of {broken} that are not finite. Look for a prior that is too "
            "vague for the data, or a noise variance that runs to zero."
        )
    problems = []
    if divergences := int(np.sum(statistics.get("diverging", 0))):
        problems.append(
            f"{divergences} of {len(starts) * num_samples} draws diverged, so the posterior may be "
            "biased. Tighten the priors, or with NUTS raise target_accept_prob."
        )
    return Outcome(
        Draws(ordered, (len(starts), num_samples)),
        statistics=statistics,
        problems=tuple(problems),
        thinning=thinning,
    )


def _collapsible(program: Program) -> tuple[Relevance, ...]:
    """ARD precisions of sampled weights, with a shape that no site moves."""
    sampled = program.trace.sites_of_type("sample")
    read = {use.user for uses in program.uses.values() for use in uses}
    return tuple(
        x
        for x in find_relevances(program.trace, program.uses)
        if x.site not in read and set(x.weights) <= set(sampled)
    )


def _approached(
    program: Program,
    names: tuple[str, ...],
    collapsed: tuple[Relevance, ...],
    setups: tuple[ReparamSetup, ...],
    tilt: Tilt | None = None,
) -> tuple[FlatDensity, ValueAndGradient, Frame]:
    flat = replace(flatten_model(program, names, True, collapsed, setups), tilt=tilt)
    evaluate = checked_density(program, flat)
    return flat, evaluate, approach(evaluate, flat)


def _dispersed(
    evaluate: ValueAndGradient, frame: Frame, rng: np.random.Generator
) -> tuple[Frame, tuple]:
    center, scale = frame.center, frame.scale
    u = rng.uniform(-DISPERSION, DISPERSION, len(center))
    while not np.isfinite((found := evaluate(center + scale * u))[0] + found[1].sum()):
        u = u / 2
    return frame, (u, np.float64(-found[0]), -found[1] * scale)


def nuts(
    program: Program,
    request: Request,
    *,
    num_warmup: int = 500,
    num_samples: int = 1000,
    num_chains: int = 4,
    thinning: int | None = None,
    target_accept_prob: float | None = None,
    max_tree_depth: int = 10,
    dense_mass: bool | None = None,
    correct: bool | None = None,
    num_particles: int | None = None,
) -> Outcome:
    lengths = _lengths(
        program, num_warmup, num_samples, num_chains, 1 if thinning is None else thinning
    )
    require_count("max_tree_depth", max_tree_depth)
    if target_accept_prob is not None:
        require_probability("target_accept_prob", target_accept_prob)
    paths = program.trace.paths.values()
    approximate, has_shocks = correctable_paths(program), bool(program.trace.sampled_paths())
    if (not approximate and correct is not None) or (
        num_particles is not None and (not approximate or correct is False)
    ):
        raise ValueError(
            "correct and num_particles set the importance correction of a Laplace marginal or "
            "of Kim's filter, and this fit has none."
        )
    if num_particles is not None:
        require_count("num_particles", num_particles)
    is_corrected = approximate and correct is not False
    if not (names := program.trace.sites_of_type("sample")):
        compute = partial(fixed_outcome, program, request.key)
        if is_corrected:
            return Corrector(program, (), num_particles, request.seed).checked_fixed(compute)
        return compute()
    require_gradients(program, "nuts")
    search = search_modes(program, request, num_chains * (num_warmup + num_samples))
    program, collapsed = search.start, _collapsible(program)
    names = tuple(name for name in names if name not in {x.site for x in collapsed})
    setups = find_reparams(program)
    is_careful = setups or any(path.regimes for path in paths)
    acceptance = target_accept_prob or (CAREFUL_ACCEPTANCE if is_careful else ACCEPTANCE)
    # A search for a mode, or a sampled path, may also fail in the tails only.
    may_halve = is_careful or has_shocks or program.treatment.readers
    halvings = MOST_HALVINGS if may_halve and target_accept_prob is None else 0
    # No `Reparam` straightens the ridges of these.
    has_ridges = (has_shocks or bool(exchangeable_paths(program))) and sees_all_data(request)
    most = MOST_THINNING if has_ridges and thinning is None else 1
    learns_axes = has_ridges and dense_mass is None and num_warmup >= low_rank.SHORTEST_WARMUP
    corrector = Corrector(program, names, num_particles, request.seed) if is_corrected else None

    def run(setups: tuple[ReparamSetup, ...], label: str, tilt: Tilt | None) -> Outcome:
        try:
            flat, evaluate, frame = _approached(program, names, collapsed, setups, tilt)
        except BadStart as error:
            if corrector:
                corrector.give_up(str(error), program.trace.values())
            raise
        if setups or corrector:
            point = frame.fixed, frame.center
            name = flat.name and (flat.name, "values")
            center = program.compile(flat.values, *point, name=name)(*point)
        if setups:
            # These coordinates suit their reference point, so that is taken again in the bulk.
            bulk = program.at(center)
            flat, evaluate, frame = _approached(bulk, names, collapsed, find_reparams(bulk))
        if corrector:
            corrector.prepare(center, num_chains * num_samples)
            frame = frame._replace(fixed=frame.fixed._replace(near=corrector.near))
        dense = len(frame.center) <= MOST_DENSE if dense_mass is None else dense_mass
        windows = low_rank.windows(num_warmup) if learns_axes and not dense else []
        frame = low_rank.with_room_for_axes(frame) if windows else frame
        chain = NUTSChain(flat, num_warmup - sum(windows), acceptance, max_tree_depth, dense)
        rng = np.random.default_rng(request.seed)
        starts = [_dispersed(evaluate, frame, rng) for _ in range(num_chains)]
        tuning = _Tuning(most, halvings=halvings, windows=windows)
        return _sample(program, request, chain, starts, lengths, label, tuning)

    def run_checked(tilt: Tilt | None = None) -> Outcome:
        outcome = run(setups, "NUTS, nearer the exact posterior" if tilt else "NUTS", tilt)
        diverged = _diverged_share(outcome.statistics)
        if setups and diverged > FEW_DIVERGENCES:
            # They are singular where a state fades from the data; the model's own sites are not.
            second = run((), "NUTS, in the model's own sites", None)
            outcome = min(outcome, second, key=lambda x: _diverged_share(x.statistics))
        elif corrector and diverged > (0 if halvings else FEW_DIVERGENCES):
            corrector.on_divergences(outcome.draws)
        values, shape = outcome.draws.values, outcome.draws.shape
        values = values | scatter_precisions(collapsed, program.trace, values, request.seed)
        return search.checked(replace(outcome, draws=Draws(values, shape)))

    return corrector.corrected(run_checked, can_tilt=not setups) if corrector else run_checked()


def gibbs(
    program: Program,
    request: Request,
    *,
    num_warmup: int = 500,
    num_samples: int = 1000,
    num_chains: int = 4,
    thinning: int | None = None,
    rotate: bool | None = None,
    burn_in: int | None = None,
) -> Outcome:
    lengths = _lengths(
        program, num_warmup, num_samples, num_chains, 1 if thinning is None else thinning
    )
    if not program.trace.sites_of_type("sample"):
        return fixed_outcome(program, request.key)
    chain, most = gibbs_chain(program, num_warmup, rotate, burn_in), 1
    if thinning is None and num_warmup >= SHORTEST_WARMUP and sees_all_data(request):
        most = most_thinning(program, num_chains * num_samples, bool(chain.recipe.plan.numerical))
    search = search_modes(program, request, num_chains * (num_warmup + num_samples))
    starts = [search.start.trace.values()] * num_chains
    tuning = _Tuning(most, thins_from_warmup=most > 1)
    return search.checked(_sample(program, request, chain, starts, lengths, "Gibbs", tuning))


def pmmh(
    program: Program,
    request: Request,
    *,
    num_warmup: int = 2000,
    num_samples: int = 4000,
    num_chains: int = 4,
    thinning: int = 1,
) -> Outcome:
    lengths = _lengths(program, num_warmup, num_samples, num_chains, thinning)
    chain = pmmh_chain(program, num_warmup)
    if not program.trace.sites_of_type("sample"):
        return fixed_outcome(program, request.key)
    starts = [program.trace.values()] * num_chains
    outcome = _sample(program, request, chain, starts, lengths, "PMMH", _Tuning())
    if not np.isfinite(outcome.statistics["lp"]).all():
        raise ValueError(explain_bad_start(program))
    return outcome
