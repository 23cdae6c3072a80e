"""Seeded matrices that are hard to decompose, and the test that an SVD of one must pass."""

import numpy as np

RTOL = 1e-4

SPECTRA = {
    "falling": lambda n: 1 / np.arange(1, n + 1),
    "steep": lambda n: 0.1 ** np.arange(n),
    "equal": np.ones,
    "nearly equal": lambda n: np.linspace(1, 0.9, n),
    "just above a cluster": lambda n: np.r_[1.002, np.linspace(1, 1 - 1e-5, n - 1)],
    "repeated": lambda n: 0.5 ** (np.arange(n) // 4),
    "clustered": lambda n: 0.7 ** (np.arange(n) // 3) * (1 - 1e-6 * np.arange(n)),
    "deficient": lambda n: np.r_[3.0, 2, 1e-3, np.zeros(n)][:n],
    "one dominant": lambda n: np.r_[1e5, np.linspace(1, 0.1, n - 1)],
    "several dominant": lambda n: np.r_[1e11, 1e11, 1e7, 1e3, np.linspace(1, 0.5, n)][:n],
    "mildly dominant": lambda n: np.r_[150, 60, np.linspace(1, 0.5, n)][:n],
    "zero": np.zeros,
}
KINDS = [*SPECTRA, "noise", "constant", "large columns", "large row", "diagonal", "counts"]


def noise(random, shape, dtype):
    values = random.standard_normal(shape)
    return values + 1j * random.standard_normal(shape) if np.dtype(dtype).kind == "c" else values


def with_spectrum(values, shape, dtype="f8", seed=0):
    random = np.random.default_rng(seed)
    u, v = (np.linalg.qr(noise(random, (n, len(values)), dtype)).Q for n in shape)
    return ((u * values) @ v.conj().T).astype(dtype)


def of_kind(kind, shape, dtype, random):
    """Return a matrix in double precision, which is complex if `dtype` is."""
    if kind in SPECTRA:
        wide = np.result_type(dtype, float)
        return with_spectrum(SPECTRA[kind](min(shape)), shape, wide, random.integers(2**32))
    a = noise(random, shape, dtype)
    if kind == "constant":
        a[...] = a[0, 0]
    elif kind == "large columns":
        a[:, random.integers(shape[1], size=2)] *= 10.0 ** random.integers(2, 13, size=2)
    elif kind == "large row":
        a[random.integers(shape[0])] *= 10.0 ** random.integers(2, 13)
    elif kind == "diagonal":
        a = np.round(3 * a) * np.eye(*shape)
    elif kind == "counts":
        a = random.poisson(0.05, shape).astype(a.dtype)
    return a


def random_case(seed, largest=260):
    """Return a matrix of some kind, shape, dtype, offset and scale, a rank, and `center`."""
    random = np.random.default_rng(seed)
    dtype = np.dtype(random.choice(["f4", "f4", "f8", "f8", "c8", "c16"]))
    short = int(random.choice([1, 2, 7, 40, largest // 2, largest]))
    shape = (short, int(short * random.choice([1, 1.5, 4])) + 1)[:: random.choice([1, -1])]
    a = of_kind(KINDS[seed % len(KINDS)], shape, dtype, random)
    a = a + random.choice([0, 0, 0, 3, 1e2, 1e4, 1e6]) * np.median(abs(a))
    if random.random() < 0.3 and a.any():
        limits = np.finfo(dtype)
        bits = random.choice([limits.minexp + 4, limits.minexp // 2, limits.maxexp - 12])
        a = a / abs(a).max() * 2.0 ** int(bits)
    rank = min(short, int(random.choice([1, 3, 5, 8, 20, short if short <= 40 else 2])))
    return a.astype(dtype), rank, bool(random.random() < 0.4)


def column_means(a):
    return a.mean(axis=0, dtype=np.result_type(a, np.longdouble)).astype(a.dtype)


def assert_agrees_with_lapack(found, a, center=False):
    """Hold values, residuals and vectors against LAPACK's in double precision.

    Beyond `RTOL`, only the rounding of the result to its own dtype is forgiven, and what LAPACK
    itself may lose in double precision.
    """
    u, s, vt = (np.asarray(one) for one in found)
    eps, least = float(np.finfo(s.dtype).eps), float(np.finfo(s.dtype).smallest_subnormal)
    a = np.asarray(a).astype(np.result_type(a, float))
    half = 2.0 ** -(np.frexp(abs(a).max())[1] // 2)
    a, s, least = a * half * half, s.astype(float) * half * half, least * half * half
    u, v = u.astype(np.result_type(u, float)), vt.reshape(len(s), -1).conj().T
    # Rounding a mean to double precision shifts its whole column.
    of_means = center * (4 * np.finfo(float).eps * np.linalg.norm(a) + least * a.size**0.5)
    a = a - center * column_means(a)
    right_u, right_s, right_vt = np.linalg.svd(a, full_matrices=False)
    rounding = 200 * np.finfo(float).eps * right_s[0] + of_means + least
    np.testing.assert_allclose(s, right_s[: len(s)], RTOL, rounding)
    allowed = RTOL * s + eps * right_s[0] + rounding
    assert (np.linalg.norm(a @ v - u * s, axis=0) <= allowed).all()
    assert (np.linalg.norm(a.conj().T @ u - v * s, axis=0) <= allowed).all()
    for ours, theirs in ((u, right_u), (v, right_vt.conj().T)):
        np.testing.assert_allclose(ours.conj().T @ ours, np.eye(len(s)), atol=200 * eps)
        for vector, value in zip(ours.T, s, strict=True):
            # A vector lies in the span of LAPACK's for the values that are close to its own.
            gap = 100 * (RTOL * value + rounding)
            if value > gap:
                cluster = theirs[:, abs(right_s - value) <= gap]
                assert np.linalg.norm(vector - cluster @ (cluster.conj().T @ vector)) < 0.015
