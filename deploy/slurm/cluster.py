"""Start a scheduler here and its workers as SLURM jobs, and keep them until Ctrl-C. Needs dask-jobqueue."""

import argparse
import shlex
import signal
from contextlib import suppress
from pathlib import Path

from dask_jobqueue import SLURMCluster
from distributed import Security

WORKER_CONFIGURATION = Path(__file__).resolve().parents[1] / "dask.yaml"


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("certificates", type=Path, help="from certificates.sh; every node must see it")
    parser.add_argument("--interface", required=True, help="the network that joins the nodes, as ib0")
    parser.add_argument("--port", type=int, default=0, help="of the scheduler; by default a free one")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--cores", type=int, default=8, help="of each job: one worker a core")
    parser.add_argument("--memory", default="16GB", help="of each job")
    parser.add_argument("--walltime", default="01:00:00")
    parser.add_argument("--queue")
    parser.add_argument("--account")
    arguments = parser.parse_args()
    folder = arguments.certificates = arguments.certificates.absolute()
    if not (folder / "ca.pem").is_file():
        parser.error(f"{folder} holds no ca.pem. Make it with certificates.sh.")
    if shlex.quote(str(folder)) != str(folder):  # dask-jobqueue puts it into a shell script as it is
        parser.error(f"{folder} has a space or a special character. Move the certificates to a plainer path.")
    return arguments


def security(folder: Path) -> Security:
    files = {"tls_ca_file": str(folder / "ca.pem")}
    for role in ("scheduler", "worker", "client"):
        files |= {f"tls_{role}_cert": f"{folder}/{role}.pem", f"tls_{role}_key": f"{folder}/{role}.key"}
    return Security(require_encryption=True, **files)


def main() -> None:
    arguments = parse_arguments()
    for ending in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):  # each cancels the jobs
        signal.signal(ending, signal.default_int_handler)
    with (
        SLURMCluster(
            job_name="sarflow",
            cores=arguments.cores,
            processes=arguments.cores,
            memory=arguments.memory,
            walltime=arguments.walltime,
            queue=arguments.queue,
            account=arguments.account,
            interface=arguments.interface,
            security=security(arguments.certificates),
            # The HTTP ports ask for no certificate, so they stay on loopback.
            scheduler_options={"port": arguments.port, "dashboard_address": "127.0.0.1:0"},
            worker_extra_args=["--dashboard-address", "127.0.0.1:0"],
            job_script_prologue=[f"export DASK_CONFIG={shlex.quote(str(WORKER_CONFIGURATION))}"],
        ) as cluster,
        suppress(KeyboardInterrupt),
    ):
        cluster.scale(jobs=arguments.jobs)
        print(f"export DASK_CONFIG={arguments.certificates}/client.yaml")
        print(f"sarflow sweep SWEEP --scheduler {cluster.scheduler_address}", flush=True)
        signal.pause()


if __name__ == "__main__":
    main()
