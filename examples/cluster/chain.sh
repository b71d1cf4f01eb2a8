#!/bin/bash
#SBATCH --time=4:00:00 --signal=USR1@120 --requeue --open-mode=append
srun python chain.py "$SLURM_ARRAY_TASK_ID"
if [ $? = 99 ]; then scontrol requeue "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"; fi
