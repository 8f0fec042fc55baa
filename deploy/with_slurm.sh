#!/usr/bin/env bash
# Run a command beside a one-node Slurm cluster that can reach nothing but its own loopback, and
# that ends with the command. Needs root, slurmctld, slurmd, munge and iproute2.
set -euo pipefail
if [ -z "${SMSI_IN_NAMESPACE:-}" ]; then
    SMSI_IN_NAMESPACE=1 exec unshare -n -u "$0" "$@"
fi
hostname localhost
ip link set lo up
# With only 127.0.0.1, the resolver takes the machine to have no IPv4 and resolves no name.
ip address add 127.0.0.2/8 dev lo

state=$(mktemp -d)
chmod 755 "$state"
daemons=()
stop() {
    scancel --me 2>/dev/null || true
    kill "${daemons[@]}" 2>/dev/null || true
    wait
    rm -rf "$state"
}
trap stop EXIT

export SLURM_CONF=$state/slurm.conf
cat >"$SLURM_CONF" <<CONF
ClusterName=check
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$state/munge.socket
StateSaveLocation=$state/controller
SlurmdSpoolDir=$state/node
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=16000
PartitionName=check Nodes=localhost Default=YES State=UP
CONF
mkdir "$state/controller" "$state/node"
(umask 077 && head -c 128 /dev/urandom >"$state/munge.key")

start() {
    "$@" >"$state/$1.log" 2>&1 &
    daemons+=($!)
}
await() {
    for _ in $(seq 60); do
        "$@" 2>/dev/null && return
        sleep 0.5
    done
    tail "$state"/*.log >&2
    return 1
}
is_idle() { [ "$(sinfo --noheader --format=%t)" = idle ]; }

start munged --foreground --socket="$state/munge.socket" --key-file="$state/munge.key" \
    --pid-file="$state/munged.pid" --seed-file="$state/munged.seed"
await test -S "$state/munge.socket"
start slurmctld -D
start slurmd -D
await is_idle
"$@"
