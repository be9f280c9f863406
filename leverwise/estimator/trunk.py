"""The deep part of the S-learner: embeddings and a dense extractor, then residual blocks."""

from typing import Any

import torch
from torch import Tensor, nn

from leverwise.estimator.encoding import Encoded
from leverwise.estimator.head import Offsets

WIDTH, EMBEDDING, BLOCKS = 24, 3, 2
BASE_SCALE, LEVER_SCALE = 0.05, 0.1  # so that unit-sized outputs are modest changes


class Block(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(WIDTH, WIDTH), nn.SiLU(), nn.Linear(WIDTH, WIDTH))

    def forward(self, hidden: Tensor) -> Tensor:
        return hidden + self.layers(hidden)


class Trunk(nn.Module):
    """Learns what the head's linear terms miss, in baselines and in levers' amplitudes."""

    def __init__(self, data: Encoded) -> None:
        super().__init__()
        sizes = [len(data.encoding.cities), *map(len, data.encoding.levels)]
        # Code 0 is a city or category that training never saw.
        self.embeddings = nn.ModuleList(nn.Embedding(n + 1, EMBEDDING, 0) for n in sizes)
        self.extract = nn.Sequential(nn.Linear(data.dense.shape[-1], WIDTH), nn.SiLU())
        self.join = nn.Linear(WIDTH + EMBEDDING * len(sizes), WIDTH)
        self.blocks = nn.Sequential(*(Block() for _ in range(BLOCKS)))
        self.outputs = [data.heads.shape[-1], data.x.shape[-1]]
        self.out = nn.Linear(WIDTH, sum(self.outputs), bias=False)
        nn.init.zeros_(self.out.weight)
        for table in self.embeddings.parameters():
            table.data *= 0.1
        self.double()

    def forward(self, dense: Tensor, codes: Tensor) -> Tensor:
        sparse = [embed(codes[..., i]) for i, embed in enumerate(self.embeddings)]
        return self.out(self.blocks(self.join(torch.cat([self.extract(dense), *sparse], -1))))

    def offsets(self, data: Encoded, at: Any = slice(None)) -> Offsets:
        base, lever = self(data.dense[at], data.codes[at]).split(self.outputs, -1)
        return Offsets(BASE_SCALE * base, LEVER_SCALE * lever)


class Ensemble(nn.Module):
    """Trunks from different seeds. Their mean predicts; their spread joins the intervals."""

    def __init__(self, data: Encoded, members: int) -> None:
        super().__init__()
        self.trunks = [Trunk(data) for _ in range(members)]
        self.members = nn.ModuleList(self.trunks)

    @torch.no_grad()
    def offsets(self, data: Encoded, at: Any = slice(None)) -> Offsets:
        each = zip(*(trunk.offsets(data, at) for trunk in self.trunks))
        return Offsets(*(torch.stack(parts).mean(0) for parts in each))
