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
from ssm_ppl.infer.start import Setup
from ssm_ppl.program.binding import bind
from ssm_ppl.program.program import Program


def automatic_axes(mesh: Mesh) -> Mesh:
    """The same devices, with the compiler left to carry the split through the model."""
    return Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))


def distribute(model: Callable, data: Data, setup: Setup, mesh: Any) -> tuple[Setup, Program]:
    """The set-up on every process's trials, and the program of this process's own.

    Each process passes only its own trials. Constants come from all of the data, and starting
    values from that of the first process.
    """
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, but is a {type(mesh).__name__}.")
    if any(panel.time_axis != 1 for panel in data.observed.values()):
        raise ValueError("A mesh splits trials, so y must have shape (trial, time, channel).")
    if not setup.program.code.traces_data:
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

    def shard(panel: Panel) -> Panel:
        sharding = NamedSharding(mesh, PartitionSpec(*[mesh.axis_names][: panel.time_axis]))
        return panel._replace(values=jax.make_array_from_process_local_data(sharding, panel.values))

    if not mesh.is_multi_process:
        arguments = _map_panels(shard, data).arguments
        return setup._replace(
            program=replace(setup.program, arrays=jax.tree.leaves(arguments))
        ), setup.program

    multihost_utils.assert_equal(
        np.array(data.first.values.shape), "Every process must hold data of one shape. "
    )
    program, prototype = bind(model, *_map_panels(shard, data).arguments, "fit")
    for name, value in prototype.values().items():
        if np.shape(value) != np.shape(setup.start.values()[name]):
            raise ValueError(
                f'The site "{name}" has an entry for each trial, which several processes cannot '
                "share."
            )
    program = replace(program, constants=jax.tree.map(np.asarray, program.constants))
    values = multihost_utils.broadcast_one_to_all(setup.start.values())
    local = replace(setup.program, constants=program.constants)
    return Setup(program, setup.uses, program.read(values)), local


def _map_panels(function: Callable[[Panel], Panel], data: Data) -> Data:
    return Data(
        *(
            {name: function(x) for name, x in panels.items()}
            for panels in (data.observed, data.covariates)
        )
    )
