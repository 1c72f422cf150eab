#!/usr/bin/env bash
# sbatch --ntasks=WORKERS deploy/slurm.sh experiment.toml runs/a [WORKER FLAGS...]
#
# The server runs on the first node, and task i is worker i. Every node needs `rennala` on its
# PATH, and the folder that the job is submitted from. A requeued or resubmitted job resumes.
#SBATCH --job-name=rennala
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:TERM@120
set -euo pipefail

experiment=${1:?give an experiment file}
run=${2:?give a folder for the run}
shift 2
port=$((20000 + SLURM_JOB_ID % 10000))

# Beside the run folder, and not in it, so that the run can be shared.
keys=${run%/}-keys
[[ -e $keys/operator.key ]] || rennala credentials "$keys"

rennala server "$experiment" --listen "0.0.0.0:$port" --credentials "$keys/server.key" \
    --resume "$run" &
server=$!

# shellcheck disable=SC2016  # each task expands its own SLURM_PROCID
srun --kill-on-bad-exit=0 --wait=0 \
    bash -c 'exec rennala worker --id "$SLURM_PROCID" "$@"' - \
    "$(hostname):$port" --credentials "$keys/worker.key" "$@" &
workers=$!

# Two minutes before the time limit, let the server save.
trap 'kill -TERM "$server" 2>/dev/null || true' TERM

# With no worker left, the server would wait for more until the time limit. If the run has ended it
# needs only to write its report; otherwise it is told to save and stop.
grace=20
while kill -0 "$server" 2>/dev/null; do
    if ! kill -0 "$workers" 2>/dev/null && ((grace-- == 0)); then
        kill -TERM "$server" 2>/dev/null || true
    fi
    sleep 1
done
status=0
wait "$server" || status=$?
kill -TERM "$workers" 2>/dev/null || true
exit "$status"
