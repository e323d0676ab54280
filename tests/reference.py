"""Slow, literal versions of the fast code, written straight from the equations."""

import numpy as np
import torch
from torch.nn.functional import batch_norm, leaky_relu


def embedding(array, directions):
    """EB(n, n′) for every antenna pair: ``[antenna, antenna, 2M]``."""
    m = torch.arange(directions, dtype=torch.float64)
    if array.is_level:
        azimuth, elevation = 2 * torch.pi * m / directions, torch.zeros_like(m)
    else:
        azimuth, elevation = torch.pi * (3 - 5**0.5) * m, torch.asin((2 * m + 1) / directions - 1)
    steering = array.steering(azimuth, elevation)
    covariance = torch.einsum("mn,mp->npm", steering, steering.conj())
    return torch.cat([covariance.real, covariance.imag], -1)


def pagnn_layer(layer, d, pairs):
    """The paper's update equation on ``d[sample, antenna, user, feature]``."""
    antennas, users = d.shape[1:3]
    attention = layer.over_antennas
    rho = attention.gain * (pairs.to(d) @ attention.weight.T + attention.bias[:, 0])
    processed = d @ layer.process.weight.T if layer.over_users else d
    parts = [d, torch.einsum("npc,spkc->snkc", rho, processed)]
    if layer.over_users:
        query, key = d @ layer.over_users.query.weight.T, d @ layer.over_users.key.weight.T
        score = torch.einsum("snkc,snjc->skjc", query, key) / antennas
        parts.append(torch.einsum("skjc,snjc->snkc", torch.tanh(score) / users, processed))
    combined = torch.cat(parts, -1) @ layer.combine.weight.T
    if layer.norm is None:
        combined = combined + layer.combine.bias
        return leaky_relu(combined) if layer.hidden else combined
    flat = combined.flatten(0, 2)
    flat = batch_norm(flat, None, None, layer.norm.weight, layer.norm.bias, training=True)
    return leaky_relu(flat).view_as(combined)


def pagnn(policy, srs, pairs):
    """A spatial-domain PA-GNN in training mode: complex ``[sample, antenna, user, output]``."""
    d = torch.cat([srs.real, srs.imag], -1)
    for layer in policy.gnn:
        d = pagnn_layer(layer, d, pairs)
    return torch.complex(*d.chunk(2, -1))


def sum_rate(channel, precoder, noise_power):
    """One sample, user by user."""
    rate = 0.0
    for k, h in enumerate(channel.T):
        gains = [abs(np.vdot(h, v)) ** 2 for v in precoder.T]
        rate += np.log2(1 + gains[k] / (sum(gains[:k] + gains[k + 1 :]) + noise_power))
    return rate


def wmmse(channel, noise_power, iterations):
    """Shi et al. (2011) for one sample, with a bisection for the power multiplier."""
    antennas, users = channel.shape
    gram = channel.conj().T @ channel
    precoder = channel @ np.linalg.inv(gram + users * noise_power * np.eye(users))
    precoder /= np.linalg.norm(precoder)
    for _ in range(iterations):
        received = channel.conj().T @ precoder
        receiver = received.diagonal() / ((abs(received) ** 2).sum(1) + noise_power)
        weight = 1 / (1 - (receiver.conj() * received.diagonal()).real)
        strengths, modes = np.linalg.eigh(channel * weight * abs(receiver) ** 2 @ channel.conj().T)
        target = modes.conj().T @ channel * weight * receiver
        energy, low, high = (abs(target) ** 2).sum(1), 0.0, 1e3 * antennas
        for _ in range(50):
            middle = (low + high) / 2
            too_strong = (energy / (strengths + middle) ** 2).sum() > 1
            low, high = (middle, high) if too_strong else (low, middle)
        precoder = modes @ (target / (strengths + high)[:, None])
    return precoder


def omp(srs, dictionary, noise_power):
    """One vector, with a least-squares fit after each atom."""
    chosen, estimate = [], np.zeros_like(srs)
    while np.mean(abs(srs - estimate) ** 2) > noise_power and len(chosen) < len(srs):
        chosen.append(abs(dictionary.conj().T @ (srs - estimate)).argmax())
        atoms = dictionary[:, chosen]
        estimate = atoms @ np.linalg.lstsq(atoms, srs)[0]
    return estimate


def grid_steering(grid, bins):
    """exp(j2π g·n/G) for every antenna and bin: ``[antenna, bin]``."""
    matrix = np.ones((1, 1))
    for size, count in zip(grid, bins, strict=True):
        matrix = np.kron(matrix, np.exp(2j * np.pi * np.outer(range(size), range(count)) / count))
    return matrix
