"""Run by torchrun: minibatch SVGP under DistributedDataParallel, step for step beside a single process."""

import copy
import os
import socket
import weakref

import torch

# Imported before the process group exists. Otherwise DistributedDataParallel imports it, its default arguments keep the
# group alive, and the group's threads can abort the process as Python exits.
import torch.distributed.nn
from torch import distributed

from gpgraph.likelihoods import RobustMaxLikelihood
from tests.models.test_variational import classifier
from tests.reference import close, random_graph


class Loss(torch.nn.Module):
    def __init__(self, bound):
        super().__init__()
        self.bound = bound

    def forward(self, x, y):
        return -self.bound(self.bound.model(x), y)


def compare_gradients():
    _, bound, x, y = classifier(random_graph(30, 0), RobustMaxLikelihood, inducing="nodes")
    alone, shared = Loss(copy.deepcopy(bound)), torch.nn.parallel.DistributedDataParallel(Loss(bound))
    optimizers = [torch.optim.SGD(each.parameters(), lr=0.5) for each in (alone, shared)]
    for batch in torch.randperm(30, generator=torch.Generator().manual_seed(0)).split(10):
        mine = batch[distributed.get_rank() :: 2]
        alone(x[batch], y[batch]).backward()
        shared(x[mine], y[mine]).backward()
        for one, other in zip(alone.parameters(), shared.parameters(), strict=True):
            close(one.grad, other.grad)
        for optimizer in optimizers:
            optimizer.step()
            optimizer.zero_grad()


if __name__ == "__main__":
    os.environ["GLOO_SOCKET_IFNAME"] = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    distributed.init_process_group("gloo")
    group = weakref.ref(distributed.group.WORLD)
    compare_gradients()
    distributed.destroy_process_group()
    assert group() is None, "the process group's threads are still running"
    print("gradients agree")
