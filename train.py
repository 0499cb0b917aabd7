"""`python train.py OVERRIDES`: the same as `legbical train OVERRIDES`."""

from legbical_torch.cli import launch

if __name__ == "__main__":
    launch("train")
