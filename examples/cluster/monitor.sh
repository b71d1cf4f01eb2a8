#!/bin/bash
#SBATCH --time=4:00:00 --signal=USR1@120 --requeue --open-mode=append
srun streamstack watch run.zarr --expect 8 --submit 'sbatch --array={index} chain.sh' --unfinished-status 99 "$@"
if [ $? = 99 ]; then scontrol requeue "$SLURM_JOB_ID"; fi
