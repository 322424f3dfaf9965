#!/bin/bash
# Molecular dynamics on one SLURM allocation, with several runs of an MPI code side by side.
# It submits itself again until the run has all its steps. Submit it from the folder of the job:
#
#     sbatch md.sbatch start.xyz --reference espresso.toml --steps 100000 --temperature 1200 --store run
#
# The reference's command starts each calculation on its share of the nodes. For the numbers below, it is
#
#     command = "srun --exclusive --nodes=2 --ntasks=64 pw.x"
#
#SBATCH --nodes=8
#SBATCH --ntasks-per-node=32
#SBATCH --exclusive
#SBATCH --time=24:00:00
#SBATCH --signal=B:USR1@900

WORKERS=${WORKERS:-4}  # Calculations at once: the nodes above, over those in the reference's command.

# Load your modules here, and activate the environment that has ase-decaf and Dask.
set -eu
export OMP_NUM_THREADS=1

# Every node of a calculation must see its working folder, so that lies beside the job.
export TMPDIR="$PWD/scratch-$SLURM_JOB_ID"
mkdir -p "$TMPDIR"

# The workers only launch the code, so they all stay on this node, where no other can reach them.
private=(--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0)
dask scheduler "${private[@]}" --port 0 --scheduler-file "$TMPDIR/dask.json" 2>"$TMPDIR/scheduler.log" &
scheduler=$!
until address=$(grep -so 'tcp://[0-9.:]*' "$TMPDIR/dask.json"); do
    kill -0 "$scheduler"
    sleep 1
done
dask worker "$address" "${private[@]}" --nworkers "$WORKERS" --nthreads 1 --memory-limit 0 \
    2>"$TMPDIR/workers.log" &
workers=$!
trap 'trap "" USR1; kill "$workers" && wait "$workers" || true; kill "$scheduler"' EXIT

ase-decaf md "$@" --scheduler "$address" --batch "$WORKERS" &
run=$!

# Fifteen minutes before the time limit, queue the next job. This one begins no more calculations, and
# stores those that end in time.
trap 'sbatch --dependency="afterany:$SLURM_JOB_ID" "$0" "$@"; kill "$run"; wait "$run" || true; exit 0' USR1
wait "$run"
