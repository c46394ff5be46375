"""Run UnitMatchPy with its defaults: `python unitmatch_script.py GIVEN.npz CELLS.npy`. It imports nothing of ours."""

import sys

import numpy as np

_INTERMEDIATE = 1  # among its three ways to chain links


def cells_of(waveforms: np.ndarray, places: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Of the units of all days, of which there are so many on each."""
    from UnitMatchPy import assign_unique_id, bayes_functions, default_params, overlord, utils

    places = np.column_stack([np.ones(len(places)), places])
    count, days, firsts, _ = utils.get_session_data(counts)
    settings = default_params.get_default_param() | {"n_units": count, "n_units_per_session": counts}
    settings = utils.get_probe_geometry(places, settings | {"n_sessions": len(counts), "n_channels": len(places)})
    about = {"session_id": days, "session_switch": firsts, "original_ids": np.arange(count)}

    traits = overlord.extract_parameters(waveforms, [places] * len(counts), about, settings)
    is_across = utils.get_within_session(days, settings)
    _, likely, scores, predictors = overlord.extract_metric_scores(traits, firsts, is_across, settings)
    share, labels = settings["n_expected_matches"] / count**2, likely.astype(int)
    kernels = bayes_functions.get_parameter_kernels(scores, labels, np.unique(labels), settings, add_one=1)
    priors = np.array([1 - share, share])
    chances = bayes_functions.apply_naive_bayes(kernels, priors, predictors, settings, np.unique(labels))
    chains = assign_unique_id.assign_unique_id(chances[:, 1].reshape(count, count), settings, about)
    return np.asarray(chains[_INTERMEDIATE])


if __name__ == "__main__":
    np.save(sys.argv[2], cells_of(**np.load(sys.argv[1])))
