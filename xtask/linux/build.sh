#!/bin/sh
# Builds the benchmark module and an initramfs that loads it.
# usage: build.sh ROOT OUT, in a mount namespace of its own (`cargo xtask bench linux` does that)
# ROOT holds Debian's kernel, headers and compiler. OUT receives vmlinuz, initrd and version.
set -eu
root=$1 out=$2
PATH=$PATH:/usr/sbin:/sbin

version=$(ls "$root/usr/lib/modules")
echo "$version" >"$out/version"
cp "$(find "$root" -type f -name 'vmlinuz*' | head -n 1)" "$out/vmlinuz"

cp "$(dirname "$0")/workloads.c" "$out"
echo 'obj-m := workloads.o' >"$out/Kbuild"
mount --rbind /dev "$root/dev"
mount --rbind /proc "$root/proc"
mount --bind "$out" "$root/tmp"
ln -s /usr/bin/busybox "$out/awk"
env -i PATH="/usr/bin:$PATH:/tmp" chroot "$root" make -C "/usr/lib/modules/$version/build" M=/tmp modules

cd "$out"
cp "$root/usr/bin/busybox" .
cat >init <<'INIT'
#!/busybox sh
# Let the work left over from booting finish. Under -icount, idle time is skipped.
/busybox sleep 60
if /busybox insmod /workloads.ko; then verdict=ok; else verdict=failed; fi
/busybox dmesg | /busybox grep -o '@quarry .*'
echo "@quarry $verdict"
echo "@quarry ready"
/busybox sleep 60
INIT
chmod +x init
printf '%s\n' init busybox workloads.ko | ./busybox cpio -o -H newc >initrd
