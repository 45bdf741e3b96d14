"""The paper, slowly and literally: build R, and call eigvalsh. It uses nothing from rx_aue."""

import numpy as np

SCHEMES = ("eig_sum", "eig_diff", "orthogonal", "mle")


def random_frames(count, antennas, users=25, seed=0, dtype=np.complex64):
    """The paper's model, at an SNR of 10 dB with offsets up to 0.15."""
    rng = np.random.default_rng(seed)

    def normal(*shape):
        return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)

    turns = rng.uniform(-0.15, 0.15, (count, 1, users)) * np.arange(2)[:, None]
    signal = np.exp(2j * np.pi * turns) @ normal(count, users, antennas)
    return (signal + np.sqrt(0.1) * normal(count, 2, antennas)).astype(dtype)


def covariances(frames, seqs=None, window=1, forget=None):
    """R for each frame, or None for an invalid one."""
    seqs = range(len(frames)) if seqs is None else seqs
    seen, result = [], []
    for seq, frame in zip(seqs, frames.astype(np.complex128), strict=True):
        if not (np.isfinite(frame).all() and frame.any()):
            result.append(None)
            continue
        seen.append((seq, frame @ frame.conj().T / frame.shape[1]))
        if forget is None and window != "all":
            seen = [(at, r) for at, r in seen if at > seq - window]
        weights = [(forget or 1.0) ** float(seq - at) for at, _ in seen]
        result.append(np.average([r for _, r in seen], axis=0, weights=weights))
    return result


def counts(frames, noise_var=0.1, cfo_max=0.15, user_power=1, max_users=2**53, **averaging):
    alpha, noise_var = np.sinc(2 * cfo_max), noise_var / user_power
    pilot, across = np.array([1, 1]), np.array([1, -1])
    result = {scheme: [] for scheme in SCHEMES}
    for r in covariances(frames, **averaging):
        if r is None:
            for column in result.values():
                column.append(None)
            continue
        r = r / user_power
        smallest, largest = np.linalg.eigvalsh(r)
        unrounded = {
            "eig_sum": (largest + smallest) / 2 - noise_var,
            "eig_diff": (largest - smallest) / (2 * abs(alpha)),
            "orthogonal": (pilot @ r @ pilot - across @ r @ across).real / 4,
            "mle": (pilot @ r @ pilot).real / 4 - noise_var / 2,
        }
        for scheme, k in unrounded.items():
            result[scheme].append(min(max(round(k), 0), max_users))
    return result


def as_lists(*estimates):
    """The paper's four schemes from rx_aue's Estimates, in the form that `counts` gives."""
    return {
        scheme: [None if k < 0 else k for each in estimates for k in each.k[scheme].tolist()]
        for scheme in SCHEMES
    }
