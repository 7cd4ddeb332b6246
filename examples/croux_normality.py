"""Section 6 of Croux, Van Aelst and Dehon (2003): are the hbk regression's errors normal?

The paper tests the residuals within three scales by Kolmogorov and Smirnov, and prints p > 0.2.
"""

import numpy as np
from scipy import stats

import robust_xp as rx


def central_residuals():
    hbk = rx.datasets.hbk()
    fit = rx.cov_regression(hbk.X, hbk.y)
    return fit.residuals[np.abs(fit.residuals) < 3 * fit.scale]


def normality(residuals):
    """The distance from the fitted normal, with its p-value as tabulated and by Lilliefors.

    The tables are for a normal that is known. One that is fitted lies nearer to the sample.
    """
    plain = stats.kstest(stats.zscore(residuals, ddof=1), "norm")
    samples = np.random.default_rng(0).normal(size=(9999, residuals.size))
    null = stats.kstest(stats.zscore(samples, axis=1, ddof=1), "norm", axis=1, method="asymp")
    return plain.statistic, plain.pvalue, np.mean(null.statistic >= plain.statistic)


if __name__ == "__main__":
    residuals = central_residuals()
    distance, plain, lilliefors = normality(residuals)
    print(f"{residuals.size} residuals, D = {distance:.3f}")
    print(f"p = {plain:.2f} from the tables, and {lilliefors:.2f} allowing for the fit")
    print(f"Shapiro-Wilk p = {stats.shapiro(residuals).pvalue:.3f}")
