"""A Poisson LDS of spike counts, scored on held-out units of held-out trials.

The file is an .npz with `counts` (trial, bin, unit) and `lengths`. Without one, spikes are
simulated.

Run: python models/spike_trains.py [FILE]
"""

import argparse

import numpy as np

import ssm_ppl as ssm


def read_spikes(path):
    """The counts, with NaN in place of the zeros that pad the shorter trials."""
    try:
        with np.load(path) as file:
            counts, lengths = file["counts"].astype(float), file["lengths"]
    except Exception as error:  # NumPy reports a wrong or damaged file with errors of many classes
        raise ValueError(
            f"{path} must be an .npz file that holds counts and lengths: {error}"
        ) from None
    if counts.ndim != 3 or lengths.shape != counts.shape[:1]:
        raise ValueError(
            f"{path} must hold counts (trial, bin, unit) and one length per trial; got "
            f"{counts.shape} and {lengths.shape}."
        )
    counts[np.arange(counts.shape[1]) >= lengths[:, None]] = np.nan
    return counts


def simulate_spikes():
    """Thirty units that follow one damped oscillation."""
    angle, rng = 0.25, np.random.default_rng(0)
    truth = {
        "transition": 0.98
        * np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]),
        "state_noise_cov": 0.04 * np.eye(2),
        "state_bias": np.zeros(2),
        "initial_mean": np.zeros(2),
        "initial_cov": np.eye(2),
        "loadings": 0.6 * rng.normal(size=(30, 2)),
        "obs_bias": np.full(30, -1.2),
    }
    return ssm.simulate(ssm.zoo.poisson_lds(2), truth, shape=(40, 80, 30))["y"]


def split(counts):
    """Training trials; test trials, whole and with every fourth unit hidden; and those units."""
    is_test, held_out = np.arange(len(counts)) % 5 == 4, np.arange(counts.shape[2]) % 4 == 3
    return counts[~is_test], counts[is_test], np.where(held_out, np.nan, counts[is_test]), held_out


def bits_per_spike(rates, counts, training):
    """The gain in Poisson log-likelihood over each unit's mean rate in the training trials."""
    constant = (np.nansum(training, (0, 1)) + 0.5) / np.isfinite(training).sum((0, 1))
    gain = counts * np.log(rates / constant) - (rates - constant)
    return np.nansum(gain) / np.nansum(counts) / np.log(2)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?")
    parser.add_argument("--states", type=int, default=4)
    arguments = parser.parse_args()
    try:
        counts = read_spikes(arguments.file) if arguments.file else simulate_spikes()
    except ValueError as error:
        parser.error(str(error))
    train, test, shown, held_out = split(counts)
    fit = ssm.fit(ssm.zoo.poisson_lds(arguments.states), train, method="em")
    rates = fit.predict(shown)["mean"].to_numpy()
    print(
        f"{bits_per_spike(*(x[..., held_out] for x in (rates, test, train))):.3f} bits per spike "
        "over a constant rate"
    )
    ssm.plots.raster(fit).figure.savefig("spike_trains.png")
    print("Saved spike_trains.png")
