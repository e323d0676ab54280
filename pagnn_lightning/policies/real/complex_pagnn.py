"""Narrowband complex PA-GNN on one link, with each complex tensor as a pair of real ones."""

from collections.abc import Callable

import torch
from torch import Tensor

from pagnn_lightning.policies.complex_pagnn.frames import Frame
from pagnn_lightning.policies.complex_pagnn.layers import ComplexLayer, ComplexLinear
from pagnn_lightning.policies.complex_pagnn.networks import ComplexPAGNN
from pagnn_lightning.policies.estimator import Estimator
from pagnn_lightning.policies.observation import observe
from pagnn_lightning.policies.pagnn.edges import EdgePolicy, to_features, to_vectors
from pagnn_lightning.policies.pagnn.layers import EdgeLinear
from pagnn_lightning.policies.precoder import Precoder
from pagnn_lightning.radio.arrays import AntennaArray
from pagnn_lightning.radio.saleh_valenzuela import SalehValenzuelaModel
from pagnn_lightning.radio.setting import Setting

Pair = tuple[Tensor, ...]


def in_real_arithmetic(policy: ComplexPAGNN, setting: Setting) -> EdgePolicy:
    """A network of real edge features that decides as the policy does on this link."""
    twin = _TwinPrecoder if isinstance(policy, Precoder) else _TwinEstimator
    return twin(policy.subframes).copy(policy, setting)


class _Twin(EdgePolicy):
    @torch.no_grad()
    def copy(self, policy: ComplexPAGNN, setting: Setting) -> "_Twin":
        identity = torch.eye(setting.array.panel.antennas, dtype=torch.cfloat)[..., None]
        frame = policy.frame(identity, observe(identity, setting, SalehValenzuelaModel()))
        beams = torch.eye(frame.places.shape[1], dtype=torch.cfloat)[:, None]
        matrices = frame.analyse(identity)[:, 0], frame.synthesise(beams)[..., 0]
        self.to_beams, self.from_beams = map(_pair, matrices)
        layers = (_Layer(layer, frame) for layer in (*policy.layers, *policy.user_layers))
        self.layers = torch.nn.ModuleList(layers)
        self.embed, self.read_out = _real_map(policy.embed), _real_map(policy.read_out)
        return self

    def transform(self, features: Tensor, array: AntennaArray) -> Tensor:
        edges = self.embed(features).unflatten(-1, (array.polarizations, 1, -1))
        for layer in self.layers:
            edges = layer(edges, self.to_beams, self.from_beams)
        return self.read_out(edges).flatten(-3)


class _TwinEstimator(_Twin, Estimator):
    pass


class _TwinPrecoder(_Twin, Precoder):
    pass


class _Layer(torch.nn.Module):
    """:class:`ComplexLayer` on real parts followed by imaginary ones."""

    def __init__(self, layer: ComplexLayer, frame: Frame) -> None:
        super().__init__()
        self.gate, self.parts = layer.gate, 4 if layer.between_users else 1
        self.process, self.combine = _real_map(layer.process), _real_map(layer.combine)
        self.places = frame.places
        self.before, self.after = (_pair(taper.mT) for taper in layer.tapers(frame))

    def forward(self, edges: Tensor, to_beams: Pair, from_beams: Pair) -> Tensor:
        parts = self.process(edges).chunk(2 * self.parts)
        messages, *for_users = zip(parts[: self.parts], parts[self.parts :], strict=True)
        beams = _product(torch.matmul, _product(torch.mul, messages, self.before), to_beams)
        real, imaginary = self.gate.gains(*beams, self.places, *self.gate.parameters()).chunk(2)
        weighed = _product(torch.mul, beams, (1 + real, imaginary))
        sums = [_product(torch.mul, _product(torch.matmul, weighed, from_beams), self.after)]
        if for_users:
            sums.append(_attend_to_users(*for_users))
        return edges + self.combine(torch.cat([pair[part] for part in (0, 1) for pair in sums]))


def _attend_to_users(*inputs: Pair) -> Pair:
    query, key, value = (tuple(part.flatten(3) for part in pair) for pair in inputs)
    real, imaginary = _product(torch.matmul, query, (key[0].mT, -key[1].mT))
    scale = (4 * (key[0].shape[-1] ** 2 + real.square() + imaginary.square())).rsqrt()
    sums = _product(torch.matmul, (scale * real, scale * imaginary), value)
    return tuple(part.view(inputs[0][0].shape) for part in sums)


def _product(times: Callable[[Tensor, Tensor], Tensor], a: Pair, b: Pair) -> Pair:
    return times(a[0], b[0]) - times(a[1], b[1]), times(a[0], b[1]) + times(a[1], b[0])


def _pair(matrix: Tensor) -> Pair:
    return matrix.real.contiguous(), matrix.imag.contiguous()


def _real_map(linear: ComplexLinear) -> EdgeLinear:
    identity = torch.eye(2 * linear.inputs)
    matrix = to_features(linear(to_vectors(identity)))
    real = torch.nn.utils.skip_init(EdgeLinear, *matrix.T.shape, bias=False)
    real.weight.copy_(matrix)
    return real
