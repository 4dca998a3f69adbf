package lab

import "testing"

// Knfsd is the Linux kernel's NFS server, in a guest of its own, with the default export options:
// root is squashed and only reserved ports are admitted. Its ports come from the guest's portmapper.
type Knfsd struct {
	Export
	Guest *Guest
}

// StartKnfsd exports a new, empty tmpfs.
func StartKnfsd(t *testing.T) *Knfsd {
	t.Helper()
	Require(t, "rpc.nfsd", "rpcbind")
	guest := StartGuest(t)
	guest.Run(Root, `
		modprobe -d /run/uml nfsd
		mount -t tmpfs state /var/lib/nfs
		mkdir /run/rpcbind /mnt/export
		touch /var/lib/nfs/{etab,rmtab}
		mount -t tmpfs -o mode=1777 export /mnt/export
		mount -t nfsd nfsd /proc/fs/nfsd
		rpcbind
		exportfs -o rw,sync,fsid=1,no_subtree_check `+Network+`:/mnt/export
		rpc.mountd
		rpc.nfsd --no-nfs-version 4 8
		until rpcinfo -t 127.0.0.1 mountd 3; do sleep 0.1; done`)
	return &Knfsd{Export{Host: guest.IP, Path: "/mnt/export"}, guest}
}
