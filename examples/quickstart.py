"""Robust fits of two real data sets, and then of 1,000 simulated ones in one call."""

import time

import numpy as np

import robust_xp as rx

np.set_printoptions(precision=3, suppress=True)

print("1. International calls from Belgium, 1950 to 1973. For some years, minutes were recorded.")
calls = rx.datasets.telephone()
fit = rx.mm_regression(calls.X, calls.y)
print(f"   Growth a year by least squares: {np.polyfit(calls.X[:, 0], calls.y, 1)[0]:.3f}")
print(f"   Growth a year by MM regression: {fit.coef[0]:.3f}")
print(f"   Years flagged: {1900 + calls.X[fit.outliers(), 0].astype(int)}")

print("\n2. Satellite readings of 38 pixels in five bands. Some pixels are bushfire scars.")
pixels = rx.datasets.bushfire().X
centred = pixels - pixels.mean(axis=0)
classical = np.sqrt(np.sum(centred * np.linalg.solve(np.cov(pixels.T), centred.T).T, axis=1))
scatter = rx.s_covariance(pixels)
print(f"   Largest distance by the sample covariance: {classical.max():.1f}")
print(f"   Largest distance by the S-estimator:       {scatter.distances.max():.1f}")
print(f"   Pixels flagged, counting from 1: {np.flatnonzero(scatter.outliers()) + 1}")

print("\n3. A stack of 1,000 data sets of 100 rows, each with 10 bad leverage points.")
rng = np.random.default_rng(0)
truth = np.array([1.0, 2.0, 3.0, 4.0])
X = rng.normal(size=(1000, 100, 4))
y = X @ truth + rng.normal(size=(1000, 100))
X[:, :10, 0] += 10
y[:, :10] -= 50
start = time.perf_counter()
fits = rx.mm_regression(X, y)
print(f"   One call, {time.perf_counter() - start:.1f} s: {fits}")
print(f"   True coefficients:     {truth}")
print(f"   Mean of the estimates: {fits.coef.mean(axis=0)}")
print(f"   Bad rows flagged: {fits.outliers()[:, :10].mean():.1%}")
