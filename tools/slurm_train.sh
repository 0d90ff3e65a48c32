#!/usr/bin/env bash
set -euo pipefail
if [ $# -lt 4 ]; then
    echo "usage: [GPUS= GPUS_PER_NODE= CPUS_PER_TASK= SRUN_ARGS= PORT=] $0" \
        "PARTITION JOB_NAME CONFIG WORK_DIR [arguments of mmet train]" >&2
    exit 2
fi
source "$(dirname "$0")/_launch.sh"

GPUS=${GPUS:-8}
GPUS_PER_NODE=${GPUS_PER_NODE:-$((GPUS < 8 ? GPUS : 8))}
read -r -a srun_args <<<"${SRUN_ARGS:-}"
if [ -n "${PORT:-}" ]; then export MASTER_PORT=$PORT; fi

exec srun --partition="$1" --job-name="$2" --kill-on-bad-exit=1 \
    --ntasks="$GPUS" --ntasks-per-node="$GPUS_PER_NODE" --gres="gpu:$GPUS_PER_NODE" \
    --cpus-per-task="${CPUS_PER_TASK:-5}" ${srun_args[@]+"${srun_args[@]}"} \
    "$PYTHON" -u "$TOOLS/train.py" "$3" --work-dir="$4" "${@:5}" --launcher slurm
