#!/bin/bash
# B modes, if the campaign has a separation, and the report. It waits for the campaign's job,
# through all its requeues:
#
#   id=$(sbatch --parsable --account=ACCOUNT --partition=PARTITION jobs/campaign.sbatch ...)
#   sbatch --dependency=afterok:$id --account=ACCOUNT --partition=PARTITION \
#       jobs/post.sbatch results.h5 report
#SBATCH --job-name=mpipol-post
#SBATCH --nodes=1
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=8
#SBATCH --mem=16G
#SBATCH --time=02:00:00
#SBATCH --kill-on-invalid-dep=yes

set -eu
results=${1:?give the results file and the folder for the report}
report=${2:?give the folder for the report}
export OMP_NUM_THREADS=$SLURM_CPUS_PER_TASK

cases=$(python -c 'import sys, mpipol; print(*mpipol.load_results(sys.argv[1]).cases)' "$results")
if [[ $cases ]]; then
    mpipol bmodes -- "$results"
fi
mpipol report --output="$report" -- "$results"
