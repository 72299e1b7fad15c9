#!/usr/bin/env bash
# Six million runs on two nodes of four GPUs. The job resumes from its checkpoint after preemption,
# a node's failure or the time limit.
#
#   pip install "jax[cuda13]" .
#   sbatch examples/gpu_nodes.sbatch
#
# JAX gives task i of a node the GPU with index i, so every task must see all of its node's GPUs:
# ask with --gres, not --gpus-per-task.
#SBATCH --job-name=amsjax
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gres=gpu:4
#SBATCH --cpus-per-task=4
#SBATCH --time=01:00:00
#SBATCH --signal=TERM@300
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail
most_restarts=20

# One task on each node checks all of that node's GPUs. A failure ends the job.
srun --ntasks="$SLURM_JOB_NUM_NODES" --ntasks-per-node=1 amsjax selftest

status=0
srun amsjax run bichannel --beta 10 --runs 6e6 --distributed \
  --checkpoint bichannel.checkpoint.npz --output bichannel.npz || status=$?

# --requeue does not cover the time limit. Five minutes before it, --signal sends SIGTERM to the
# tasks but not to this script; they save and end with 128 + 15. scancel ends this script as well.
if ((status == 143)); then
  if ((${SLURM_RESTART_COUNT:-0} < most_restarts)); then
    scontrol requeue "$SLURM_JOB_ID"
  else
    echo "Not done after $most_restarts restarts. Submit the job again to go on." >&2
  fi
fi
exit "$status"
