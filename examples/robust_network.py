"""Train a small network through a robust fit, beside the same network with least squares.

The network maps two inputs to four features, and its last layer is a regression on those. At each
step the regression is fitted to half of the rows, and the loss is the scale of its errors on the
other half. A fifth of the responses are gross errors. It needs PyTorch.

    python examples/robust_network.py [steps]
"""

import sys
import warnings

import torch

import robust_xp as rx

N_ROWS, NOISE, BAD_SHARE, N_FEATURES = 400, 0.1, 0.2, 4


def truth(x):
    return torch.sin(2 * x[:, 0]) + x[:, 0] * x[:, 1]


def least_squares(features, y, new_features):
    def design(x):
        return torch.cat([torch.ones_like(x[:, :1]), x], dim=1)

    return design(new_features) @ torch.linalg.pinv(design(features)) @ y


def mm(features, y, new_features):
    return rx.differentiable(rx.mm_regression)(features, y).predict(new_features)


def root_mean_square(errors):
    return errors.square().mean().sqrt()


def robust_scale(errors):
    return rx.differentiable(rx.m_scale)(errors, breakdown=0.3)


def error_after_training(regression, scale, steps):
    """The root mean square distance from the true function, at new inputs."""
    torch.manual_seed(0)  # the same data, starting weights and splits for both
    x, new = (3 * torch.rand(n, 2, dtype=torch.float64) - 1.5 for n in (N_ROWS, 2000))
    y = truth(x) + NOISE * torch.randn(N_ROWS)
    y += (torch.rand(N_ROWS) < BAD_SHARE) * (8 + 2 * torch.randn(N_ROWS))
    network = torch.nn.Sequential(
        torch.nn.Linear(2, 24), torch.nn.Tanh(), torch.nn.Linear(24, N_FEATURES)
    ).double()
    optimizer = torch.optim.Adam(network.parameters(), lr=0.02)
    for _ in range(steps):
        fitted, held_out = torch.randperm(N_ROWS).chunk(2)
        features = network(x)
        predicted = regression(features[fitted], y[fitted], features[held_out])
        optimizer.zero_grad()
        scale(y[held_out] - predicted).backward()
        optimizer.step()
    with torch.no_grad():
        return float(root_mean_square(regression(network(x), y, network(new)) - truth(new)))


def main(steps=200):
    with warnings.catch_warnings():
        # Untrained features fit badly, and the fit's checks say so. Warnings of gradients stay on.
        warnings.filterwarnings("ignore", "(?s)(?!.*gradient)", rx.FitWarning)
        errors = {
            "MM, untrained": error_after_training(mm, robust_scale, 0),
            "MM": error_after_training(mm, robust_scale, steps),
            "least squares": error_after_training(least_squares, root_mean_square, steps),
        }
    print(f"Error against the true function, after {steps} steps (the noise is {NOISE}):")
    for name, error in errors.items():
        print(f"  {name:<14} {error:.3f}")
    return errors


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
