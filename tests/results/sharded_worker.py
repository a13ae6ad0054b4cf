"""One of two processes, each of which holds half of the trials. Arguments: port, rank, output."""

import sys

import jax
import numpy as np

if __name__ == "__main__":
    port, rank, output = sys.argv[1], int(sys.argv[2]), sys.argv[3]
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )

    from tests.results.test_sharding import DATA, fits

    own = np.array_split(DATA, 2)[rank]
    np.savez(output, **fits(own, jax.sharding.Mesh(np.array(jax.devices()), ("trials",))))
