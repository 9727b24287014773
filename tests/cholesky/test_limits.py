"""A factor that cannot fit or has no digits is refused, and a long one can be stopped."""

import _thread
import subprocess
import threading

import numpy as np
import pandas as pd
import pytest

import pymc_icar as pmi
from pymc_icar import _memory
from pymc_icar._parallel import ordered_map
from pymc_icar._progress import interruptible
from pymc_icar.cholesky import _analysis, _numeric, _orderers
from tests.cases import random_weights, ring
from tests.cholesky.matrices import definite, factor_of, queen, random_links
from tests.marks import one_stack

USES = {
    "icar": {},
    "car": {"spatial": "car"},
    "moran": {"spatial": "moran", "attractive": 5},
    "bym2": {"family": "poisson", "spatial": "bym2"},
    "leroux": {"family": "poisson", "spatial": "leroux"},
}


@pytest.mark.parametrize("use", ["icar", "bym2", *map(one_stack, ["car", "moran", "leroux"])])
def test_a_graph_that_fills_in_is_refused_before_any_factor(use, monkeypatch):
    """A planar map of this size would need 2 MB."""
    graph = pmi.ArealGraph((random_links(3000, 8) + ring(3000) > 0) * 1.0)
    monkeypatch.setattr(_memory, "available_bytes", lambda: 3 * 10**7)
    monkeypatch.setattr(_numeric, "factor", lambda *_: pytest.fail("The work has started."))
    with pytest.raises(MemoryError, match=r"3,000 effects, which fills in to [\d,]{9} .*distant"):
        pmi.fit("y ~ 1", pd.DataFrame({"y": np.arange(3000) % 7}), graph, **USES[use])


def test_the_size_that_is_announced_is_the_size_that_is_used():
    factor = factor_of(definite(queen(20, 20)))
    assert factor.analysis.size == len(factor.panels) == factor.analysis.nodes.value_starts[-1]
    assert factor.analysis.require(0) > 2 * len(factor.panels)


@pytest.mark.parametrize("link", [1e-16, 1e-30, 1e-300])
@pytest.mark.parametrize("seed", range(4))
def test_a_pivot_that_is_only_rounding_error_is_reported(link, seed):
    """It comes out positive about half the time."""
    W = random_weights([150, 150], seed, weighted=True)
    _, ends = np.unique(pmi.ArealGraph(W).components, return_index=True)
    W[ends, ends[::-1]] = link
    table = pd.DataFrame({"y": np.zeros(300)})
    with pytest.raises(ValueError, match="disconnected to machine precision"):
        pmi.simulate("y ~ 1", table, W, beta=[0], sigma2=1, tau=1)


@pytest.mark.parametrize("scale", [1e-170, 1e200])
def test_weights_that_overflow_are_reported(scale):
    table, W = pd.DataFrame({"y": np.arange(30) % 7}), scale * random_weights([30])
    with pytest.raises(ValueError, match="too far from 1 for double precision"):
        pmi.fit("y ~ 1", table, W, family="poisson", spatial="bym2")


WAYS = {
    "alone": lambda work: work(),
    "in a thread": lambda work: interruptible(work, "Waiting"),
    "in a pool": lambda work: list(ordered_map(lambda _: work(), [0], 1)),
    "nested": lambda work: interruptible(lambda: WAYS["in a pool"](work), "Waiting"),
}


@pytest.mark.parametrize("kernel", ["factor", "invert"])
@pytest.mark.parametrize("way", WAYS)
def test_ctrl_c_ends_the_work_after_its_stage(way, kernel, monkeypatch):
    monkeypatch.setattr(_analysis, "_STAGE", 1e3)
    stages, heard, ended = [], threading.Event(), threading.Event()
    real = getattr(_numeric, kernel)

    def interrupted(*arguments):
        stages.append(arguments[1])
        if len(stages) == 2:
            _thread.interrupt_main()
            heard.wait(0 if way == "alone" else 30)
        return real(*arguments)

    def work():
        try:
            factor = factor_of(definite(queen(15, 16)))
            factor.inverse_at(factor.analysis.diagonal)
        finally:
            ended.set()

    monkeypatch.setattr(_numeric, kernel, interrupted)
    with pytest.raises(KeyboardInterrupt):
        WAYS[way](work)
    heard.set()
    assert ended.wait(30)
    assert len(stages) == 2


def test_ctrl_c_ends_the_child_that_orders(monkeypatch):
    children, start = [], subprocess.Popen

    def interrupted(*arguments, **options):
        children.append(start(*arguments, **options))
        _thread.interrupt_main()
        return children[0]

    monkeypatch.setattr(_orderers, "_CHILD", "import time; time.sleep(100)")
    monkeypatch.setattr(subprocess, "Popen", interrupted)
    with pytest.raises(KeyboardInterrupt):
        interruptible(lambda: _orderers.order_in_child(queen(5, 5)), "Waiting")
    assert children[0].wait(30) != 0
