"""The leg model, the loss and the cutting into streams."""

import numpy as np
import pypose
import pytest
import torch
from support import exact_log, make_run

from legbical_torch import lie
from legbical_torch.estimators import Motion
from legbical_torch.training.loss import TrajectoryLoss
from legbical_torch.training.streams import Lengths, Streams

SHORT = ("data.train=[1,1.6]", "trainer.batch=2", "trainer.burn_in_s=0.05", "trainer.chunk=30", "loss.horizon_s=0.05")


def motions(angle):
    generator = torch.Generator().manual_seed(0)
    turn, *vectors = torch.randn(6, 3, 7, 3, dtype=torch.float64, generator=generator)
    leaves = [x.requires_grad_() for x in (turn, *vectors[:2], turn + angle * vectors[2], *vectors[3:])]
    valid = (torch.rand(3, 7, generator=generator) > 0.3).double()
    return leaves, Motion(lie.exp(leaves[0]), *leaves[1:3]), Motion(lie.exp(leaves[3]), *leaves[4:]), valid


@pytest.mark.parametrize("angle", [0.0, 0.01, 2.0])
def test_fused_loss_equals_torch(angle):
    results = []
    for fused in (False, True):
        leaves, *arguments = motions(angle)
        loss = TrajectoryLoss(2.0, 3.0, 5.0, 7.0).compare(*arguments, fused).sum()
        results.append((loss, *torch.autograd.grad(loss, leaves)))
    torch.testing.assert_close(*results, rtol=1e-8, atol=1e-9)


def test_pose_loss_is_the_se3_log_of_relative_poses():
    _, estimate, truth, valid = motions(0.5)
    relative = []
    for motion in (estimate, truth):
        pose = pypose.SE3(torch.cat([motion.position, pypose.mat2SO3(motion.rotation).tensor()], -1).detach())
        relative.append(pose[torch.arange(3), valid.argmax(1)][:, None].Inv() @ pose)
    squares = (relative[1].Inv() @ relative[0]).Log().tensor().square() * torch.tensor([2.0] * 3 + [3.0] * 3)
    found = TrajectoryLoss(2.0, 3.0, 0.0, 0.0).compare(estimate, truth, valid).sum()
    assert found.item() == pytest.approx((squares.sum(-1) * valid).sum().item() / 2)


@pytest.mark.parametrize("estimator", ["inekf", "ekf"])
@pytest.mark.parametrize("robot", ["go1", "g1"])
def test_whole_gradient_on_both_backends_equals_finite_differences(robot, estimator):
    overrides = (f"robot={robot}", f"estimator={estimator}", "trainer.stream_s=[0,30]", *SHORT)
    fused, plain = (
        make_run(*overrides, f"backend={b}", logs=[exact_log(robot)[0]]).problem for b in ("fused", "torch")
    )
    rng = np.random.default_rng(0)
    point = fused.parameters.coordinates.detach() + torch.tensor(rng.uniform(-0.05, 0.05, fused.parameters.count))
    gradient, twin = (
        torch.autograd.grad(problem.training_loss(problem.values(point.requires_grad_())), point)[0]
        for problem in (fused, plain)
    )
    torch.testing.assert_close(gradient, twin, rtol=1e-7, atol=1e-11)
    for direction in torch.tensor(rng.normal(size=(3, len(point)))):
        ahead, behind = (fused.training_loss(fused.values(point + h * direction)).item() for h in (1e-6, -1e-6))
        assert (ahead - behind) / 2e-6 == pytest.approx((gradient @ direction).item(), rel=1e-5)


@pytest.mark.parametrize("seed", range(25))
def test_streams_cover_unequal_segments_and_start_on_truth(seed):
    rng = np.random.default_rng(seed)
    valid = [np.r_[True, rng.random(rng.integers(1, 900)) > 0.1] for _ in range(rng.integers(1, 12))]
    lengths = Lengths(*rng.integers(20, 200, 3), shortest=rng.integers(2, 100), longest=rng.integers(100, 600))
    streams, seen = Streams(valid, rng.integers(1, 9), lengths), np.concatenate(valid)
    owner = np.repeat(np.arange(len(valid)), [len(rows) for rows in valid])
    for shuffle in (None, (seed, 0)):
        scored = np.zeros(len(seen), bool)
        for batch in streams.rounds(shuffle):
            assert seen[batch.first].all()
            for chunk in range(batch.chunks):
                rows, _, counted = (part.numpy() for part in batch.rows(chunk))
                assert (owner[rows] == owner[batch.first][:, None]).all()
                assert rows.shape[1] % batch.lengths.horizon == 0
                assert counted.sum() == np.ptp(batch.scored(chunk), axis=0).sum()
                scored[rows[counted]] = True
        if shuffle is None:
            assert np.flatnonzero(seen & ~scored).tolist() == streams.offsets.tolist()
