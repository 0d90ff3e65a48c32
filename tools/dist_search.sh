#!/usr/bin/env bash
set -euo pipefail
if [ $# -lt 2 ]; then
    echo "usage: [NNODES= NODE_RANK= MASTER_ADDR= PORT=] $0 CONFIG GPUS [arguments of mmet search]" >&2
    exit 2
fi
source "$(dirname "$0")/_launch.sh"
launch "$2" search "$1" "${@:3}"
