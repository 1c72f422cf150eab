#!/usr/bin/env bash
# sbatch --ntasks=WORKERS deploy/slurm.sh experiment.toml runs/a [WORKER FLAGS...]
#
# The server runs on the first node, and task i is worker i. Every node needs `rennala` on its
# PATH, and the folder that the job is submitted from. A requeued or resubmitted job resumes.
#SBATCH --job-name=rennala
#SBATCH --no-kill
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@120
set -euo pipefail

experiment=${1:?give an experiment file}
run=${2:?give a folder for the run}
shift 2
port=$((20000 + SLURM_JOB_ID % 10000))
export SRUN_CPUS_PER_TASK=${SLURM_CPUS_PER_TASK:-1} # which srun does not always inherit
export OMP_NUM_THREADS=${OMP_NUM_THREADS:-$SRUN_CPUS_PER_TASK}

# Beside the run folder, and not in it, so that the run can be shared.
keys=${run%/}-keys
[[ -e $keys/operator.key ]] || rennala credentials "$keys"

start_server() {
    rennala server "$experiment" --listen "0.0.0.0:$port" --credentials "$keys/server.key" \
        --resume "$run" &
    server=$!
}

stop_server() {
    stopping=$1
    kill -TERM "$server" 2>/dev/null || true
}

# A worker exits 0 when it is sent home, and 2 when its input is bad. Otherwise it starts again.
# shellcheck disable=SC2016  # each task expands its own variables
keep_worker='until rennala worker --id "$SLURM_PROCID" "$@"; do
    code=$?
    ((code != 2)) || exit 2
    echo "worker $SLURM_PROCID ended with code $code; starting it again" >&2
    sleep 2
done'

stopping="" restarts=20 grace=20
start_server
srun --no-kill --kill-on-bad-exit=0 --wait=0 bash -c "$keep_worker" - \
    "$(hostname):$port" --problem "$experiment" --credentials "$keys/worker.key" "$@" &
workers=$!
trap 'stop_server requeue' USR1 # two minutes before the time limit
trap 'stop_server cancelled' TERM

while true; do
    while kill -0 "$server" 2>/dev/null; do
        # With no worker left, a server that is not just writing its report would wait for more.
        if ! kill -0 "$workers" 2>/dev/null && ((grace-- == 0)); then
            stop_server "no workers"
        fi
        sleep 1 || true
    done
    status=0
    wait "$server" || status=$?
    if [[ -n $stopping ]] || ((status <= 130 || restarts-- == 0)); then break; fi
    echo "the server ended with code $status; starting it again" >&2
    start_server
done

if [[ $stopping == requeue ]] && ((status >= 130)); then
    trap '' TERM
    scontrol requeue "$SLURM_JOB_ID"
fi
kill -TERM "$workers" 2>/dev/null || true
exit "$status"
