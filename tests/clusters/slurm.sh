#!/usr/bin/env bash
# A real Slurm of three nodes, each in a network namespace with no route out.
# Usage, as root, with a scratch folder in W:  slurm.sh up | on NODE COMMAND... | in COMMAND... | down
set -euo pipefail
S=${W:?a scratch folder}/slurm
export SLURM_CONF=$S/slurm.conf

on() {
    # shellcheck disable=SC2016
    nsenter --net="/run/netns/rennala-slurm-$1" unshare --mount --uts \
        sh -c 'mount --bind "$0" /etc/hosts && hostname "$1" && shift && exec "$@"' "$S/hosts" "$@"
}

case $1 in
on) on "${@:2}" ;;
in) on n1 "${@:2}" ;;
up)
    rm -rf "$S"
    mkdir -p "$S"/{state,spool,munge}
    chmod 755 "$S" "$S/munge"
    echo 127.0.0.1 localhost >"$S/hosts"
    for i in 1 2 3; do
        node=rennala-slurm-n$i
        echo "10.78.0.$i n$i" >>"$S/hosts"
        ip netns add "$node"
        if ((i == 1)); then
            ip -n "$node" link add eth0 type bridge
        else
            ip -n rennala-slurm-n1 link add "to$i" type veth peer eth0 netns "$node"
            ip -n rennala-slurm-n1 link set "to$i" master eth0 up
        fi
        ip -n "$node" address add "10.78.0.$i/24" dev eth0
        ip -n "$node" link set eth0 up
        ip -n "$node" link set lo up
    done
    cat >"$SLURM_CONF" <<END
ClusterName=test
SlurmctldHost=n1
SlurmUser=root
AuthInfo=socket=$S/munge/socket,cred_expire=10
StateSaveLocation=$S/state
SlurmdSpoolDir=$S/spool/%n
SlurmctldPidFile=$S/ctld.pid
SlurmdPidFile=$S/%n.pid
SlurmctldLogFile=$S/ctld.log
SlurmdLogFile=$S/%n.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core
SlurmdParameters=config_overrides
SlurmdTimeout=20
ReturnToService=2
NodeName=n[1-3] CPUs=8
PartitionName=all Nodes=ALL Default=YES State=UP
END
    echo CgroupPlugin=cgroup/v1 >"$S/cgroup.conf"
    mungekey -c -k "$S/munge/key"
    on n1 munged -f --key-file "$S/munge/key" -S "$S/munge/socket" --pid-file "$S/munge.pid" \
        --log-file "$S/munge/log" --seed-file "$S/munge/seed"
    on n1 slurmctld -c
    for i in 1 2 3; do on "n$i" slurmd -N "n$i"; done
    until [[ $(on n1 sinfo -h -t idle -o %D 2>/dev/null) == 3 ]]; do sleep 1; done
    ;;
down)
    for i in 1 2 3; do
        ip netns pids "rennala-slurm-n$i" | xargs -r kill -KILL || true
        ip netns delete "rennala-slurm-n$i"
    done
    ;;
esac
