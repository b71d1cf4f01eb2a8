#!/bin/bash
#SBATCH --time=4:00:00 --cpus-per-task=4 --signal=USR1@120 --requeue --open-mode=append
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" \
  streamstack run --store run.zarr --stan model.stan --data data.json --seed 1 --unfinished-status 99 "$@"
if [ $? = 99 ]; then scontrol requeue "$SLURM_JOB_ID"; fi
