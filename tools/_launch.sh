# Shared by the launch scripts, which source it.

TOOLS="$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)"
export PYTHONPATH="$TOOLS/..${PYTHONPATH:+:$PYTHONPATH}"

# $PYTHON if set; else the active environment's if it has the stack; else that of `make install`.
if [ -z "${PYTHON:-}" ]; then
    PYTHON=python
    has_stack='import importlib.util, sys; sys.exit(not importlib.util.find_spec("mmpretrain"))'
    if [ -x "$TOOLS/../.venv/bin/python" ] && ! python -c "$has_stack" 2>/dev/null; then
        PYTHON="$TOOLS/../.venv/bin/python"
    fi
fi

# launch RANKS COMMAND [ARGUMENT...]: run `mmet COMMAND` on RANKS processes of this node.
launch() {
    if ! [[ "$1" =~ ^([1-9][0-9]*|auto|gpu)$ ]]; then
        echo "$0: the number of GPUs must be a whole number above 0, not '$1'" >&2
        exit 2
    fi
    exec "$PYTHON" -m torch.distributed.run \
        --nnodes="${NNODES:-1}" \
        --node_rank="${NODE_RANK:-0}" \
        --master_addr="${MASTER_ADDR:-127.0.0.1}" \
        --master_port="${PORT:-29500}" \
        --nproc_per_node="$1" \
        -m -- mmet "${@:2}" --launcher pytorch
}
