"""`legbical check`."""

from omegaconf import DictConfig

from legbical_torch.errors import LegbicalError
from legbical_torch.run.config import typed
from legbical_torch.run.dataset import check, make_robot, read_logs
from legbical_torch.run.settings import CheckSettings


def run(config: DictConfig) -> None:
    settings = typed(config, CheckSettings)
    robot = make_robot(settings.robot)
    print(f"Robot {robot.name}, from {robot.urdf}")
    refused = []
    for log in read_logs(settings.data, robot):
        report = check(log, settings.data, robot, need_contacts=log.has_imu, need_truth=False)
        print(f"Log {log.name}", *(f"  {key:22} {value}" for key, value in report.summary.items()), sep="\n")
        for note in report.notes:
            print(f"Note: {note}")
        for fault in filter(None, [*report.faults, report.error]):
            print(f"Fault: {fault}")
        if report.prepared is None:
            refused.append(log.name)
        print(flush=True)
    if refused:
        raise LegbicalError(f"A calibration would be spoilt by the faults above, in {', '.join(refused)}.")
    print("Found no fault that would spoil a calibration.")
