"""Logs: reading them, and turning one into the aligned segments that estimators replay."""

from legbical_torch.logs.load import load_log, load_logs
from legbical_torch.logs.log import Log, Reference, Segment, SimulatedTruth, Truth
from legbical_torch.logs.ranges import Ranges
from legbical_torch.logs.segments import Prepared, prepare
from legbical_torch.logs.write import write_table

__all__ = [
    "Log",
    "Prepared",
    "Ranges",
    "Reference",
    "Segment",
    "SimulatedTruth",
    "Truth",
    "load_log",
    "load_logs",
    "prepare",
    "write_table",
]
