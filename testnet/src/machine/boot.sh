# shellcheck shell=sh
# The first process of a machine, in namespaces of its own. It makes $ROOT the root, and starts Nix's daemon.
read -r outer_pid _ </proc/self/stat
mount --bind "$ROOT" "$ROOT"
cd "$ROOT"
mkdir -p proc sys dev run old opt/nix local ".$NET"
mv usr/local/* local
for link in bin sbin lib lib64; do ln -s usr/$link $link; done
cp -RP /etc/alternatives /etc/ld.so.cache etc

read_only() { mount --rbind "$1" "$2" && mount -o remount,bind,ro "$2"; }
read_only /usr usr
mount --bind local usr/local
read_only "$ATTEST" usr/local/bin/attest
read_only "$NIX" opt/nix
mount --bind "$NET" ".$NET"
mount -t proc proc proc
mount -t tmpfs -o mode=755 tmpfs run
mount -t tmpfs -o mode=755 tmpfs dev
for device in null zero full random urandom tty; do
  touch dev/$device && mount --bind /dev/$device dev/$device
done
mkdir -m 1777 dev/pts dev/shm
mount -t devpts -o newinstance,ptmxmode=666 devpts dev/pts
ln -s pts/ptmx dev/ptmx
ln -s /proc/self/fd dev/fd
ln -s fd/0 dev/stdin && ln -s fd/1 dev/stdout && ln -s fd/2 dev/stderr
# What lets the stand-in for sudo become root exists only inside.
[ ! -e usr/local/bin/sudo ] || [ -n "$AS_DAEMON" ] || install -m 4755 /usr/bin/setpriv run/setpriv
hostname "$NAME"
[ -z "$OWN_NETWORK" ] || ip link set lo up

if [ -n "$CGROUP" ]; then
  mount -t sysfs -o ro sysfs sys
  mount -t cgroup2 cgroup2 sys/fs/cgroup
  mount --bind units usr/lib/systemd/system
  mount -t tmpfs tmpfs usr/lib/systemd/system-generators
  # systemd would tune the real kernel as it starts. Nix's sandbox needs all of /proc, so the daemon's unit lifts this.
  read_only proc/sys proc/sys
fi
pivot_root . old
cd /
umount -l /old
echo "booted as $outer_pid" >&2
exec >>/var/log/system 2>&1

if [ -n "$CGROUP" ]; then
  mount --make-rshared /
  exec env -i container=attest setpriv --bounding-set -sys_boot,-sys_time,-sys_module,-sys_rawio \
    /usr/lib/systemd/systemd --unit multi-user.target --log-target null
fi
while :; do
  # shellcheck disable=SC2016,SC2086 # the inner shell expands $$, and AS_DAEMON is several words
  env -i PATH="$INNER_PATH" HOME=/root sh -c 'echo $$ >/run/nix-daemon.pid; exec "$@"' sh $AS_DAEMON nix-daemon || sleep 0.01
done &
# Bounded, so that a test run that is killed leaves nothing for long.
sleep 3600
exit
