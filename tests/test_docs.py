"""The manual's examples, run as written."""

import re

import torch
from support import ROOT


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def test_a_users_network_trains_through_the_kernel():
    scope = {}
    exec(next(code for code in blocks("docs/python.md", "python") if "network" in code), scope)
    assert scope["replay"].backend_for(4, torch.float64, torch.device("cpu")) == "fused"
    assert scope["losses"][-1] < 0.9 * scope["losses"][0]
