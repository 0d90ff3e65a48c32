#!/usr/bin/env bash
set -euo pipefail
if [ $# -lt 4 ]; then
    echo "usage: [GPUS= GPUS_PER_NODE= CPUS_PER_TASK= GRACE_SECONDS= SRUN_ARGS= PORT=] $0" \
        "PARTITION JOB_NAME CONFIG WORK_DIR [arguments of mmet train]" >&2
    exit 2
fi
source "$(dirname "$0")/_launch.sh"

GPUS=${GPUS:-8}
GPUS_PER_NODE=${GPUS_PER_NODE:-$((GPUS < 8 ? GPUS : 8))}
read -r -a srun_args <<<"${SRUN_ARGS:-}"
if [ -n "${PORT:-}" ]; then export MASTER_PORT=$PORT; fi

# Eight workers, the training process and its pinning thread; fewer if the partition's smallest node lacks them.
if [ -z "${CPUS_PER_TASK:-}" ]; then
    CPUS_PER_TASK=10
    node=$(sinfo --noheader --exact --partition="$1" --format=%c 2>/dev/null | tr -d + | sort -n | head -n 1) || true
    if [[ "$node" =~ ^[0-9]+$ ]] && ((node / GPUS_PER_NODE < CPUS_PER_TASK)); then
        CPUS_PER_TASK=$((node < GPUS_PER_NODE ? 1 : node / GPUS_PER_NODE))
    fi
fi

# srun answers SIGTERM by killing its tasks, but passes SIGUSR1 on, and the ranks then save and exit. So it runs in a
# process group of its own, and gets SIGUSR1 in place of what this script gets. Slurm sends that before the time limit.
set -m
srun --partition="$1" --job-name="$2" --kill-on-bad-exit=1 --signal="USR1@${GRACE_SECONDS:-120}" \
    --ntasks="$GPUS" --ntasks-per-node="$GPUS_PER_NODE" --gres="gpu:$GPUS_PER_NODE" \
    --cpus-per-task="$CPUS_PER_TASK" ${srun_args[@]+"${srun_args[@]}"} \
    "$PYTHON" -u "$TOOLS/train.py" "$3" --work-dir="$4" "${@:5}" --launcher slurm </dev/null &
job=$!
set +m
# A second Ctrl-C does not wait for the checkpoint.
trap 'kill -USR1 $job 2>/dev/null || true' TERM USR1 HUP
trap 'kill -USR1 $job 2>/dev/null || true; trap "kill -TERM $job 2>/dev/null || true" INT' INT
while true; do
    wait $job && exit 0 || status=$?
    kill -0 $job 2>/dev/null || break # Otherwise a signal has ended the wait, not the job.
done
wait $job 2>/dev/null && exit 0 || last=$?
exit $((last == 127 ? status : last))
