#!/usr/bin/env bash
# Six million runs on two nodes of four GPUs. Submit it again, or let SLURM requeue it, to resume.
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
#SBATCH --signal=TERM@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

srun amsjax run bichannel --beta 10 --runs 6e6 --distributed \
  --checkpoint bichannel.checkpoint.npz --output bichannel.npz
