#!/usr/bin/env bash
set -euo pipefail
if [ $# -lt 3 ]; then
    echo "usage: [NNODES= NODE_RANK= MASTER_ADDR= PORT=] $0 CONFIG CHECKPOINT GPUS [arguments of mmet test]" >&2
    exit 2
fi
source "$(dirname "$0")/_launch.sh"
launch "$3" test "$1" "$2" "${@:4}"
