"""A SLURM of one node on loopback, with all its files in one folder."""

import getpass
import os
import shutil
import socket
import subprocess
from contextlib import ExitStack, contextmanager

from hcmm_dask.lab.testing.seaweed import free_ports
from tests.support import eventually

PROGRAMS = "munged", "slurmctld", "slurmd", "sbatch"
INSTALLED = all(map(shutil.which, PROGRAMS))
_SETTINGS = """\
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={folder}/munge.socket
StateSaveLocation={folder}
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
ReturnToService=2
KillWait=1
NodeName={host} NodeAddr=127.0.0.1 CPUs=8 RealMemory=16000
PartitionName=compute Nodes=ALL Default=YES MaxTime=INFINITE State=UP
"""


def ask(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout.split()


@contextmanager
def _daemon(*command):
    with subprocess.Popen(command) as process:
        try:
            yield
        finally:
            process.terminate()


@contextmanager
def serving(folder, monkeypatch):
    (key := folder / "munge.key").write_bytes(os.urandom(128))
    key.chmod(0o600)
    host, user = socket.gethostname().partition(".")[0], getpass.getuser()
    settings = _SETTINGS.format(host=host, user=user, folder=folder, ports=free_ports(2))
    (folder / "slurm.conf").write_text(settings)
    monkeypatch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
    files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed")]
    with ExitStack() as stack:
        stack.enter_context(_daemon("munged", "-Ff", f"--socket={folder}/munge.socket", *files))
        eventually((folder / "munge.socket").exists)
        stack.enter_context(_daemon("slurmctld", "-D"))
        stack.enter_context(_daemon("slurmd", "-D", "-N", host))
        eventually(lambda: ask("sinfo", "-ho", "%t") == ["idle"])
        try:
            yield
        finally:
            ask("scancel", "--partition=compute")
            eventually(lambda: not ask("squeue", "-ho", "%i"))
