"""Split the trials of a fit over the devices of a mesh, which may span several processes."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from ssm_ppl.data.dataset import Data
from ssm_ppl.data.panels import Panel
from ssm_ppl.priors.constants import static_constants
from ssm_ppl.program.binding import bind
from ssm_ppl.program.program import Program


def automatic_axes(mesh: Mesh) -> Mesh:
    """The same devices, with the compiler left to carry the split through the model."""
    return Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))


def distribute(model: Callable, data: Data, local: Program, mesh: Any) -> tuple[Program, Program]:
    """The program on every process's trials, and that on this process's own.

    Each process passes only its own trials. Constants come from all of the data, and starting
    values from that of the first process.
    """
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, but is a {type(mesh).__name__}.")
    if any(panel.time_axis != 1 for panel in data.observed.values()):
        raise ValueError("A mesh splits trials, so y must have shape (trial, time, channel).")
    if not local.traces_data:
        raise ValueError(
            "A mesh needs a model that looks at its data with jax.numpy only, not NumPy."
        )
    num_devices = len(mesh.local_devices)
    if (num_trials := len(data.first.values)) % num_devices:
        raise ValueError(
            f"{num_trials} trials do not split evenly over {num_devices} devices. Add trials that "
            "are all NaN, which change nothing."
        )
    mesh = automatic_axes(mesh)

    def shard(panel: Panel, values: np.ndarray) -> Any:
        sharding = NamedSharding(mesh, PartitionSpec(*[mesh.axis_names][: panel.time_axis]))
        return jax.make_array_from_process_local_data(sharding, values)

    if mesh.is_multi_process:
        multihost_utils.assert_equal(
            np.array(data.first.values.shape), "Every process must hold data of one shape. "
        )
    # Arrays come in the order of the model's arguments, whose dicts JAX sorts by name.
    panels = [x[name] for x in (data.observed, data.covariates) for name in sorted(x)]
    arrays = list(map(shard, panels, local.arguments.arrays))
    shared = local.with_inputs((arrays, local.constants))
    if not mesh.is_multi_process:
        return shared, local
    start = local.trace.values()
    program = bind(
        model, *shared.arguments.joined(), "fit", static_constants(local.constants), start
    )
    for name, value in program.trace.values().items():
        if np.shape(value) != np.shape(start[name]):
            raise ValueError(
                f'The site "{name}" has an entry for each trial, which several processes cannot '
                "share."
            )
    constants = jax.tree.map(np.asarray, program.constants)
    program = replace(program, constants=constants).at(multihost_utils.broadcast_one_to_all(start))
    return program, replace(local, constants=constants).at(program.trace.values())
