"""Slow, literal versions of the fast code, written straight from the equations."""

import numpy as np
import torch
from torch.nn.functional import batch_norm, leaky_relu, silu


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


def _complex_map(linear, d):
    return d @ torch.view_as_complex(linear.weight).T


def _slope_and_bow(coordinate):
    offset = coordinate - coordinate.mean()
    slope = offset / offset.square().mean().sqrt() if offset.any() else offset
    return [slope, slope**2 - (slope**2).mean()]


def _gains(gate, beams, places):
    """g for ``beams[sample, user, polarization, delay, beam, feature]``."""
    power = 0.1 + (beams.abs() ** 2).mean(2, keepdim=True)
    a, b = beams.chunk(2, -1)
    coherence = (a * b.conj()).mean(2, keepdim=True) / (sum(power.chunk(2, -1)) / 2)
    places = places.expand(*power.shape[:-1], -1)
    seen = torch.cat([power.log(), coherence.real, coherence.imag, places], -1)
    hidden = silu(seen @ gate.first.T)
    parts = [hidden, hidden.mean(4, keepdim=True).expand_as(hidden)]
    if beams.shape[3] > 1:
        parts.append(hidden.mean(3, keepdim=True).expand_as(hidden))
    g = silu(torch.cat(parts, -1) @ gate.second.T) @ gate.last.T
    return torch.complex(*(2 * torch.tanh(g / 2)).chunk(2, -1))


def complex_pagnn_layer(layer, d, to_delays, conditions):
    """The update of ``d[sample, user, polarization, antenna, subcarrier, feature]`` on a ULA.

    ``to_delays`` is each user's ``[sample, user, subcarrier, delay]``.
    """
    antennas, subcarriers, width = d.shape[3:]
    n = torch.arange(antennas, dtype=torch.float64)
    sines = 2 * torch.fft.fftfreq(2 * antennas, dtype=torch.float64)
    to_beams = torch.exp(-1j * torch.pi * n[:, None] * sines) / antennas**0.5
    one = torch.ones_like(sines)
    places = [one, one / antennas, sines.abs(), sines**8, 0 * one, *(c * one for c in conditions)]
    shapes = _slope_and_bow(n[:, None]) + _slope_and_bow(0 * n[:, None])
    if subcarriers > 1:
        shapes += _slope_and_bow(torch.arange(subcarriers, dtype=torch.float64))
    shapes = torch.stack(torch.broadcast_tensors(*shapes), -1).cdouble()
    before, after = (1 + _complex_map(layer.taper, shapes)).chunk(2, -1)

    messages, *for_users = _complex_map(layer.process, d).split(width, -1)
    beams = torch.einsum("skpnfc,nb,skfd->skpdbc", before * messages, to_beams, to_delays)
    beams = beams * (1 + _gains(layer.gate, beams, torch.stack(places, -1)))
    back = to_beams.conj() / 2, to_delays.conj()
    parts = [after * torch.einsum("skpdbc,nb,skfd->skpnfc", beams, *back)]
    if for_users:
        query, key, value = for_users
        c = torch.einsum("skpnfc,sjpnfc->skjc", query, key.conj()) / d[0, 0, ..., 0].numel()
        parts.append(torch.einsum("skjc,sjpnfc->skpnfc", c / (1 + c.abs() ** 2).sqrt() / 2, value))
    return d + _complex_map(layer.combine, torch.cat(parts, -1))


def complex_pagnn(gnn, features, polarizations, conditions):
    """Complex PA-GNN in complex128, on ``features[sample, antenna, user, subcarrier, feature]``."""
    inputs = features.unflatten(1, (polarizations, -1)).movedim(3, 1)
    samples, users, _, _, subcarriers, _ = inputs.shape
    no_delays = torch.ones(samples, users, 1, 1, dtype=torch.cdouble)
    to_delays = no_delays
    if gnn.delay_share:
        count = 2 * subcarriers
        turns = torch.outer(torch.arange(subcarriers), torch.arange(count)).double() / count
        every = torch.exp(2j * torch.pi * turns) / count**0.5
        profile = (torch.einsum("skpnfc,fd->skpncd", inputs, every).abs() ** 2).sum((2, 3, 4))
        kept = max(32, round(gnn.delay_share * count))
        to_delays = every.T[profile.topk(kept).indices].mT
    d = _complex_map(gnn.embed, inputs)
    for layer in gnn.layers:
        d = complex_pagnn_layer(layer, d, to_delays, conditions)
    for layer in gnn.user_layers:
        each = [complex_pagnn_layer(layer, part, no_delays, conditions) for part in d.split(1, 4)]
        d = torch.cat(each, 4)
    return _complex_map(gnn.read_out, d).movedim(1, 3).flatten(1, 2)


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
