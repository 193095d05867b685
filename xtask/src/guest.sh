#!/busybox sh
# The guest's first process. It makes the host's files its root, with changes kept in memory, runs
# the words of /job, and writes their exit status to the second serial port.
/busybox mkdir -p /bin /dev /host /memory /new
/busybox --install -s /bin
for module in /early/*.xz; do [ -f "$module" ] && unxz "$module"; done
for module in /early/*; do insmod "$module"; done
mount -t 9p -o ro,trans=virtio,cache=loose,msize=512000 host /host
mount -t tmpfs memory /memory
mkdir /memory/changes /memory/work
mount -t overlay -o lowerdir=/host,upperdir=/memory/changes,workdir=/memory/work root /new
mount -t proc proc /new/proc
mount -t sysfs sys /new/sys
mount -t devtmpfs dev /new/dev
mount -t tmpfs run /new/run
cp /busybox /job /new/run
mkdir -p /new/usr/lib/modules
mount --bind "/new$(cat /modules)" /new/usr/lib/modules
exec switch_root /new /run/busybox sh -c '
    /sbin/modprobe tun
    ip link set lo up
    ulimit -n 1048576
    xargs -0 /usr/bin/env < /run/job
    echo $? > /dev/ttyS1
    /run/busybox reboot -f'
