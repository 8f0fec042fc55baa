#!/usr/bin/env bash
# Job arrays and Nipype's Slurm plugin must give what a local run gives. Run under with_slurm.sh.
set -euo pipefail
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
flags=(--models dti smsi --unring none --motion none --nprocs 1)

drain() {
    for _ in $(seq 600); do
        [ -z "$(squeue --noheader)" ] && return
        sleep 1
    done
    return 1
}
same_as_local() {
    for subject in "${@:2}"; do diff -r "local/sub-$subject/dwi" "$1/sub-$subject/dwi"; done
}

smsi simulate bids --subjects 5 --protocol clinical --shape 20 24 18
smsi-bidsapp bids local participant "${flags[@]}" 2>/dev/null
smsi-bidsapp bids local group --compare group

for submit in bash sbatch; do
    output="by $submit"
    smsi slurm bids "$output" -o jobs.sh --array-size 3 --sbatch partition=check --compare group "${flags[@]}"
    "$submit" jobs.sh
    drain
    tail -qn1 "$output"/logs/slurm/*.log
    same_as_local "$output" 01 02 03 04 05
    diff -r local/group "$output/group"
done

printf 'plugin: SLURM\nplugin_args: {sbatch_args: "--partition=check --time=10"}\n' >plugin.yml
smsi-bidsapp bids plugin participant --participant-label 01 02 --use-plugin plugin.yml "${flags[@]}"
same_as_local plugin 01 02
[ "$(scontrol --oneliner show job | grep -c 'JobName=smsi\.estimators.*JobState=COMPLETED')" -eq 2 ]
echo "Job arrays and the plugin gave the same files as a local run."
