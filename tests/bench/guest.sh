# Packs the guest's only file system as ./initramfs. guest.go sets the variables.
mkdir root
cd root
mkdir -p bin dev proc run/netns sys tmp var
ln -s /run var/run
for module in veth llc stp bridge; do cp "$(find "$KERNEL/modules" -name $module.ko)" .; done
cp "$BENCH" bin/bench
cp "$BATON" bin/baton
cp "$BUSYBOX" "$(command -v etcd)" "$(command -v keepalived)" bin
for library in $(ldd bin/bench bin/etcd bin/keepalived 2>/dev/null | grep -o '\s/[^ ]*'); do cp -L --parents "$library" .; done

# NETNS_STAGE keeps the program out of a PID namespace of its own.
cat >init <<END
#!/bin/busybox sh
/bin/busybox --install -s /bin
export PATH=/bin NETNS_STAGE=entered HARNESS_BINARY=/bin/baton
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs dev /dev
hostname guest
for module in veth llc stp bridge; do insmod /\$module.ko; done
bench -rounds $ROUNDS -v
poweroff -f
END
chmod +x init
find . | cpio --quiet -o -H newc -R 0:0 >../initramfs
