"""What is known of a path that is a sum of components, apart from its numbers."""

from dataclasses import dataclass

from ssm_ppl.filtering.sparsity import Pattern

# Ends the label of a state that is the drift of a weight, and not the weight itself.
DRIFT = "_drift"


@dataclass(frozen=True)
class ComponentStructure:
    """The state is one independent block for each channel, and each block has the same layout."""

    pattern: Pattern  # of the whole transition
    num_blocks: int
    components: tuple[str, ...]
    owners: tuple[str, ...]  # the component of each state of a block
    labels: tuple[str, ...]  # and its name
    regression: str | None  # the component that the emission's inputs belong to
    diagonal_start: bool
    weights_are_states: bool  # the regression's weights are constant, and integrated out
    seasons: tuple[tuple[str, float], ...] = ()  # the name and the period of each
    noisy: tuple[str, ...] = ()  # the components that have shocks
