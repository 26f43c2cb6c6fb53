"""Slurm's commands, for a cluster without accounting. Each job's state is a file beside them.

Call it by a link with the command's name. Jobs stay pending unless the file `runs` exists.
The file `limit` holds the most jobs in the queue, and with `remote` they are on another cluster.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

ARRAY_SIZE = 2
home, command, arguments = Path(sys.argv[0]).parent, Path(sys.argv[0]).name, sys.argv[1:]
jobs = sorted(home.glob("*.job"))
if (home / "remote").exists() and command != "sbatch" and "--clusters=other" not in arguments:
    jobs = []

if command == "scontrol":
    print(f"MaxArraySize            = {ARRAY_SIZE}")
elif command == "sacct":
    sys.exit("Slurm accounting storage is disabled")
elif command == "squeue":
    if (home / "down").exists():
        sys.exit("Unable to contact slurm controller")
    for job in jobs:
        print(job.stem, job.read_text())
elif command == "scancel":
    for job in jobs:
        if job.stem.partition("_")[0] in arguments:
            job.write_text("CANCELLED")
elif command == "srun":
    os.execv(sys.executable, arguments[arguments.index(sys.executable) :])
elif command == "sbatch":
    number = str(1 + len(jobs))
    array = re.search(r"--array=0-(\d+)", Path(arguments[-1]).read_text())
    if array and int(array[1]) >= ARRAY_SIZE:
        sys.exit("Invalid job array specification")
    tasks, limit = range(int(array[1]) + 1) if array else [None], home / "limit"
    queued = sum(job.read_text() == "PENDING" for job in jobs)
    if limit.exists() and queued + len(tasks) > int(limit.read_text()):
        sys.exit("sbatch: error: QOSMaxSubmitJobPerUserLimit")
    for task in tasks:
        job = home / (f"{number}_{task}.job" if array else f"{number}.job")
        job.write_text("PENDING")
        if (home / "runs").exists():
            own = {"SLURM_JOB_ID": number}
            own |= {"SLURM_ARRAY_JOB_ID": number, "SLURM_ARRAY_TASK_ID": str(task)} if array else {}
            script = f'bash -c "$0"; echo -n COMPLETED > "{job}"', Path(arguments[-1]).read_text()
            quiet = dict.fromkeys(("stdout", "stderr"), subprocess.DEVNULL)
            subprocess.Popen(["bash", "-c", *script], env=os.environ | own, **quiet)
    print(f"Submitted batch job {number}")
