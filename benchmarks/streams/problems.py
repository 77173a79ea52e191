"""Trainings that give one noisy loss an iteration. Each draws a fresh minibatch at every step."""

import argparse
import inspect
import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from sklearn.datasets import load_breast_cancer, load_digits
from torch import nn
from torch.distributions import Normal, StudentT
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy

N_ITERATIONS = 10_000
STEPS_BETWEEN_TRUTHS = 50
N_DRAWS_FOR_TRUTH = 2048


class Training(NamedTuple):
    losses: Callable  # It takes a number of draws, and returns the loss of each.
    weights: list
    batch_size: int
    rate: float
    ideal: float | None = 0.0  # This is None for a loss that can go below 0.


def network(*widths, activation=nn.ReLU):
    layers = []
    for n_in, n_out in pairwise(widths):
        layers += [nn.Linear(n_in, n_out), activation()]
    return nn.Sequential(*layers[:-1])


def standardized(table):
    return torch.tensor((table - table.mean(0)) / (table.std(0) + 1e-9)).float()


def mean_field(log_joint, size, rate, initial_log_scale=0.0):
    """Return the training of a diagonal Gaussian on the negative ELBO, with one draw an iteration."""
    mean = torch.zeros(size, requires_grad=True)
    log_scale = torch.full((size,), initial_log_scale, requires_grad=True)

    def losses(n):
        guide = Normal(mean, log_scale.exp(), validate_args=False)
        draws = guide.rsample((n,))
        return guide.log_prob(draws).sum(1) - log_joint(draws)

    return Training(losses, [mean, log_scale], 1, rate)


def log_normal(x, scale=1.0):
    return (-0.5 * (x / scale) ** 2 - torch.log(math.sqrt(2 * math.pi) * torch.as_tensor(scale))).sum(1)


def logistic_inference():
    X, y = load_breast_cancer(return_X_y=True)
    X = standardized(X)
    signs = torch.tensor(2.0 * y - 1).float()

    def log_joint(w):
        return nn.functional.logsigmoid(w @ X.T * signs).sum(1) + log_normal(w)

    return mean_field(log_joint, X.shape[1], 3e-3)


def poisson_inference():
    """The exponential link gives the loss a log-normal tail."""
    X = torch.randn(100, 8) / 2
    counts = torch.poisson((X @ torch.randn(8)).exp())

    def log_joint(w):
        log_rates = w @ X.T
        return (counts * log_rates - log_rates.exp() - torch.lgamma(counts + 1)).sum(1) + log_normal(w)

    return mean_field(log_joint, 8, 1e-2)


def hierarchical_inference():
    """A scale that is itself unknown gives the loss a heavy tail."""
    data = 2 * torch.randn(20) + torch.randn(5, 20)

    def log_joint(z):
        scale, noise, effects = z[:, :1].exp(), z[:, 1:2].exp(), z[:, 2:]
        likelihood = sum(log_normal(row - effects, noise) for row in data)
        return likelihood + log_normal(effects, scale) + log_normal(z[:, :2])

    return mean_field(log_joint, 22, 3e-3)


def regression(noise=0.3, rate=1e-3, batch_size=32):
    model = network(5, 64, 1)

    def losses(n):
        X = torch.randn(n, 5)
        y = torch.sin(2 * X[:, 0]) + X[:, 1] * X[:, 2] + 2 * X[:, 3] + noise * torch.randn(n)
        return (model(X)[:, 0] - y) ** 2

    return Training(losses, list(model.parameters()), batch_size, rate)


def exact_regression():
    """With no noise in the targets, the loss keeps falling."""
    return regression(noise=0.0, rate=3e-4)


def outlier_regression():
    model = nn.Linear(30, 1)
    truth = torch.randn(30)

    def losses(n):
        X = torch.randn(n, 30)
        return (model(X)[:, 0] - X @ truth - 0.5 * StudentT(3.0).sample((n,))) ** 2

    return Training(losses, list(model.parameters()), 16, 3e-3)


def classification():
    model = network(10, 64, 5)
    teacher = network(10, 12, 5, activation=nn.Tanh).requires_grad_(False)

    def losses(n):
        X = torch.randn(n, 10)
        labels = torch.multinomial((15 * teacher(2 * X)).softmax(1), 1)[:, 0]
        return cross_entropy(model(X), labels, reduction="none")

    return Training(losses, list(model.parameters()), 32, 1e-3)


def parity():
    """The loss lies at chance until the network has found the three bits that matter."""
    model = network(24, 64, 1)

    def losses(n):
        X = torch.randn(n, 24).sign()
        labels = (X[:, :3].prod(1) > 0) ^ (torch.rand(n) < 0.03)
        return binary_cross_entropy_with_logits(model(X)[:, 0], labels.float(), reduction="none")

    return Training(losses, list(model.parameters()), 32, 1e-3)


def deep_sigmoid():
    """Gradients vanish at first, so the start is slow."""
    model = network(4, 24, 24, 24, 1, activation=nn.Sigmoid)

    def losses(n):
        X = torch.randn(n, 4)
        y = torch.tanh(X[:, 0] * X[:, 1]) + 0.2 * torch.randn(n)
        return (model(X)[:, 0] - y) ** 2

    return Training(losses, list(model.parameters()), 32, 3e-3)


def factorization():
    """From tiny weights, the factors are learnt one after another."""
    truth = torch.randn(60, 3) * torch.tensor([1.5, 1.0, 0.6]) @ torch.randn(3, 60)
    left, right = (nn.Parameter(1e-3 * torch.randn(60, 5)) for _ in range(2))

    def losses(n):
        rows, columns = torch.randint(60, (2, n))
        return ((left[rows] * right[columns]).sum(1) - truth[rows, columns] - 0.4 * torch.randn(n)) ** 2

    return Training(losses, [left, right], 64, 5e-3)


def gaussian_likelihood():
    """The network also predicts its own error, which is so small that the loss goes below 0."""
    model = network(2, 48, 2, activation=nn.Tanh)

    def losses(n):
        X = 2 * torch.rand(n, 2) - 1
        y = torch.sin(2 * X[:, 0]) * X[:, 1] + 0.08 * torch.randn(n)
        mean, log_scale = model(X).T
        return -Normal(mean, log_scale.exp(), validate_args=False).log_prob(y)

    return Training(losses, list(model.parameters()), 32, 1e-3, ideal=None)


def mixture_density():
    """The clusters are so narrow that the loss goes below 0."""
    centres = torch.randn(3, 2)
    means = nn.Parameter(torch.randn(8, 2))
    log_scales = nn.Parameter(torch.zeros(8, 2))
    logits = nn.Parameter(torch.zeros(8))

    def losses(n):
        X = centres[torch.randint(3, (n,))] + 0.05 * torch.randn(n, 2)
        parts = Normal(means, log_scales.exp(), validate_args=False).log_prob(X[:, None]).sum(2)
        return -torch.logsumexp(parts + logits.log_softmax(0), 1)

    return Training(losses, [means, log_scales, logits], 64, 2e-3, ideal=None)


def physics_informed():
    """It solves Poisson's equation on a line, from random points. The loss keeps falling."""
    model = network(1, 32, 1, activation=nn.Tanh)

    def losses(n):
        with torch.enable_grad():
            x = (2 * torch.rand(n, 1) - 1).requires_grad_()
            (slope,) = torch.autograd.grad(((1 - x * x) * model(x)).sum(), x, create_graph=True)
            (curvature,) = torch.autograd.grad(slope.sum(), x, create_graph=True)
            return (curvature[:, 0] + 10 * torch.sin(5 * x[:, 0])) ** 2

    return Training(losses, list(model.parameters()), 32, 1e-3)


def language_model():
    """It predicts the next character of a module of the standard library."""
    text = torch.tensor(list(inspect.getsource(argparse).encode("ascii", "ignore")))
    model = nn.Sequential(nn.Embedding(128, 8), nn.Flatten(), network(32, 64, 128))

    def losses(n):
        windows = text[torch.randint(len(text) - 5, (n, 1)) + torch.arange(5)]
        return cross_entropy(model(windows[:, :4]), windows[:, 4], reduction="none")

    return Training(losses, list(model.parameters()), 32, 5e-3)


def variational_autoencoder():
    images = torch.tensor(load_digits().data / 16).float()
    encoder = network(64, 48, 8)
    decoder = network(4, 48, 64)

    def losses(n):
        X = images[torch.randint(len(images), (n,))]
        mean, log_scale = encoder(X).chunk(2, 1)
        logits = decoder(mean + log_scale.exp() * torch.randn(n, 4))
        divergence = (mean**2 + (2 * log_scale).exp() - 1) / 2 - log_scale
        return binary_cross_entropy_with_logits(logits, X, reduction="none").sum(1) + divergence.sum(1)

    return Training(losses, [*encoder.parameters(), *decoder.parameters()], 16, 2e-3)


def denoising():
    images = torch.tensor(load_digits().data / 16).float()
    model = network(64, 64, 64)

    def losses(n):
        X = images[torch.randint(len(images), (n,))]
        return ((model(X + 0.3 * torch.randn(n, 64)) - X) ** 2).mean(1)

    return Training(losses, list(model.parameters()), 8, 1e-3)


def volatility_inference():
    """The data's variance is the exponential of a random walk, which gives the loss a heavy tail."""
    returns = (0.4 * torch.randn(40).cumsum(0) / 2).exp() * torch.randn(40)

    def log_joint(z):
        return log_normal(returns, (z / 2).exp()) + log_normal(z.diff(dim=1), 0.4) + log_normal(z[:, :1])

    return mean_field(log_joint, 40, 3e-3, initial_log_scale=0.5)


def subsampled_inference():
    """A Bayesian linear regression, whose likelihood comes from 32 of its 2,000 rows."""
    X = torch.randn(2000, 12)
    y = X @ torch.randn(12) + torch.randn(2000)

    def log_joint(w):
        rows = torch.randint(len(X), (len(w), 32))
        errors = (X[rows] * w[:, None]).sum(2) - y[rows]
        return len(X) / 32 * log_normal(errors) + log_normal(w)

    return mean_field(log_joint, 12, 5e-3)


def checkerboard():
    """No line is better than chance, so the start is slow."""
    model = network(2, 32, 32, 1, activation=nn.Tanh)

    def losses(n):
        X = 4 * torch.rand(n, 2) - 2
        labels = (X.floor().sum(1) % 2 == 0) ^ (torch.rand(n) < 0.05)
        return binary_cross_entropy_with_logits(model(X)[:, 0], labels.float(), reduction="none")

    return Training(losses, list(model.parameters()), 64, 3e-3)


def laplace_likelihood():
    """The errors are so small that the loss goes below 0."""
    model = nn.Linear(12, 1)
    truth = torch.randn(12) / 2
    log_scale = nn.Parameter(torch.zeros(()))

    def losses(n):
        X = torch.randn(n, 12)
        errors = model(X)[:, 0] - X @ truth - 0.1 * torch.randn(n)
        return errors.abs() / log_scale.exp() + log_scale + math.log(2)

    return Training(losses, [*model.parameters(), log_scale], 16, 2e-3, ideal=None)


def oscillator():
    """A physics-informed network for a damped oscillator. The loss keeps falling."""
    model = network(1, 32, 1, activation=nn.Tanh)

    def losses(n):
        with torch.enable_grad():
            t = (3 * torch.rand(n, 1)).requires_grad_()
            x = 1 + t * t * model(t)
            (speed,) = torch.autograd.grad(x.sum(), t, create_graph=True)
            (acceleration,) = torch.autograd.grad(speed.sum(), t, create_graph=True)
            return (acceleration + 0.5 * speed + 4 * x)[:, 0] ** 2

    return Training(losses, list(model.parameters()), 32, 1e-3)


def diffusion():
    """It predicts the noise that was added to points on a circle."""
    model = network(3, 64, 2, activation=nn.SiLU)

    def losses(n):
        angles = 2 * math.pi * torch.rand(n, 1)
        share, noise = torch.rand(n, 1), torch.randn(n, 2)
        X = (1 - share).sqrt() * 2 * torch.cat([angles.cos(), angles.sin()], 1) + share.sqrt() * noise
        return ((model(torch.cat([X, share], 1)) - noise) ** 2).mean(1)

    return Training(losses, list(model.parameters()), 64, 2e-3)


def noisy_digits():
    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    model = network(64, 32, 10)

    def losses(n):
        rows = torch.randint(len(images), (n,))
        X = images[rows].float() / 16 + 0.5 * torch.randn(n, 64)
        return cross_entropy(model(X), labels[rows], reduction="none")

    return Training(losses, list(model.parameters()), 128, 1e-3)


def count_regression():
    model = network(6, 32, 1)

    def losses(n):
        X = torch.randn(n, 6)
        counts = torch.poisson((1 + torch.tanh(X[:, 0] * X[:, 1]) + X[:, 2] / 2).exp())
        log_rates = model(X)[:, 0]
        return log_rates.exp() - counts * log_rates + torch.lgamma(counts + 1)

    return Training(losses, list(model.parameters()), 32, 5e-4)


# The rule was tuned on the first list alone.
TUNING = [
    logistic_inference,
    poisson_inference,
    hierarchical_inference,
    regression,
    exact_regression,
    outlier_regression,
    classification,
    parity,
    deep_sigmoid,
    factorization,
    gaussian_likelihood,
    mixture_density,
    physics_informed,
    language_model,
    variational_autoencoder,
    denoising,
]
HELD_OUT = [
    volatility_inference,
    subsampled_inference,
    checkerboard,
    laplace_likelihood,
    oscillator,
    diffusion,
    noisy_digits,
    count_regression,
]
PROBLEMS = {problem.__name__: problem for problem in TUNING + HELD_OUT}


def train(who, name, seed):
    """Return a run's loss at each iteration, its loss on one large sample now and then, and its ideal."""
    torch.set_num_threads(1)
    torch.manual_seed(seed)
    training = PROBLEMS[name]()
    optimizer = torch.optim.Adam(training.weights, training.rate)
    noisy = []
    true = []
    for step in range(N_ITERATIONS):
        if step % STEPS_BETWEEN_TRUTHS == 0:
            with torch.random.fork_rng(), torch.no_grad():
                torch.manual_seed(10_000)
                true.append(training.losses(N_DRAWS_FOR_TRUTH).mean().item())
        optimizer.zero_grad()
        loss = training.losses(training.batch_size).mean()
        loss.backward()
        optimizer.step()
        noisy.append(loss.item())
    return np.array(noisy), np.array(true), training.ideal
