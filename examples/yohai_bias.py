"""Table 1 of Yohai (1987): the maximum bias over epsilon of regression estimators.

Printed figures, in parentheses, are from "High breakdown-point and high efficiency robust estimates
for regression", The Annals of Statistics 15, 642-656.
"""

from math import inf

import numpy as np

import robust_xp as rx

EPSILONS = np.array([0.10, 0.15, 0.20])
PRINTED_MM = [8.7, 8.1, 8.3]
PRINTED_KRASKER_WELSCH = {
    1: [3.8, 5.2, 18.4],
    2: [4.7, 7.4, inf],
    3: [5.2, 9.0, inf],
    5: [6.5, 15.3, inf],
    10: [9.5, inf, inf],
}


def sensitivity(estimator, **options):
    return rx.bias.maximum(estimator, EPSILONS, **options).bias / EPSILONS


def show(*cells):
    print("|", " | ".join(map(str, cells)).replace("inf", "∞"), "|")


def beside(ours, printed):
    return [f"{a:.2f} ({b})" for a, b in zip(ours, printed, strict=True)]


def main():
    show("Estimator", *(f"ε = {epsilon:.2f}" for epsilon in EPSILONS))
    show(*["---"] * 4)
    show("S", *beside(sensitivity("s_regression"), PRINTED_MM))
    for minimum in ("local", "global"):
        ours = sensitivity("mm_regression", minimum=minimum)
        show(f"MM, {minimum} minimum", *beside(ours, PRINTED_MM))
    for dim, printed in PRINTED_KRASKER_WELSCH.items():
        show(f"Krasker-Welsch, p = {dim}", *beside(sensitivity("krasker_welsch", dim=dim), printed))


if __name__ == "__main__":
    main()
