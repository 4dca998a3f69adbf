#!/bin/bash
# Process 1 of a guest: sets the machine up, then starts each script that the host names.
set -e
export PATH=/usr/sbin:/usr/bin:/sbin:/bin HOME=/run/home LC_ALL=C
# The kernel does not save the AVX registers between threads or around signal handlers. Its command line has told glibc.
export OPENSSL_ia32cap='~0x1000000000000000:0' GODEBUG=cpu.avx=off,cpu.avx2=off,cpu.avx512f=off
busybox mount -t proc proc /proc
busybox mount -t tmpfs run /run
busybox mount -t tmpfs mnt /mnt
busybox mkdir -p -m 1777 /run/home /run/uml/lib
busybox ln -s /proc/self/fd /dev/fd
busybox ln -s /usr/lib/uml/modules /run/uml/lib/modules
modprobe -d /run/uml -a nfsv3 nfsv4
busybox ip link set lo up
busybox ip addr add "$LAB_IP/24" dev vec0
busybox ip link set vec0 up
cd

set +e
exec 3<>"/dev/tcp/$LAB_CONTROL"
while read -r uid script <&3; do
  {
    setpriv --reuid "$uid" --regid "$uid" --clear-groups bash "$script" </dev/null >"$script.out" 2>&1 3>&-
    echo $? >"$script.status"
  } &
done
busybox poweroff -f
