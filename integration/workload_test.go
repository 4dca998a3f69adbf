package integration

import (
	"fmt"
	"path/filepath"
	"testing"

	"nfsquared/integration/internal/lab"
)

// workloadTools are the programs that a guest needs for a workload.
var workloadTools = []string{"tar", "git", "rsync", "fio"}

// workload is everyday work, done by a user who is not root, in /mnt/nfs/work of a guest.
type workload struct {
	guest  *lab.Guest
	source string // on the host; an archive and a git bundle of it lie beside it
}

func newWorkload(t *testing.T, guest *lab.Guest) workload {
	t.Helper()
	source := sourceTree(t)
	lab.Command{Dir: filepath.Dir(source), Args: []string{"sh", "-ec", `
		tar --sort=name -cf tree.tar -C tree .
		export GIT_CONFIG_GLOBAL=/dev/null GIT_DIR=$PWD/git GIT_WORK_TREE=$PWD/tree/src
		git init -q -b main
		git add -A
		git -c user.name=Test -c user.email=test@example.com commit -qm First
		git bundle create -q tree.bundle HEAD main
		chmod a+r tree.tar tree.bundle`}}.Run(t)
	return workload{guest, source}
}

func (w workload) run(script string) string {
	return w.guest.Run(lab.User, w.preamble()+script)
}

func (w workload) preamble() string {
	return fmt.Sprintf("src=%s; [[ -d /mnt/nfs/work ]] || mkdir /mnt/nfs/work; cd /mnt/nfs/work\n", w.source)
}

const fio = `fio --name=fio --filename=fio.dat --size=16m --rw=randwrite --bsrange=4k-256k --ioengine=psync \
	--fallocate=none --verify=crc32c --verify_state_save=0 --verify_fatal=1 --thread --max-jobs=1 --minimal`

func (w workload) write() {
	w.run(`
		mkdir untarred
		tar -xpf "$src.tar" -C untarred
		rsync -aH untarred/ synced/

		git clone -q "$src.bundle" clone
		echo change >clone/CHANGES
		git -C clone add CHANGES
		git -C clone -c user.name=Test -c user.email=test@example.com -c maintenance.auto=false commit -qm Second

		` + fio + ` --end_fsync=1`)
}

// verify checks what write left, as the server has it.
func (w workload) verify() {
	w.guest.DropCaches()
	w.run(`
		same_tree "$src" untarred
		same_tree "$src" synced
		equal "$(find . ! -uid $UID -o ! -gid $UID)" ""
		[[ synced/configure -ef synced/a/b/configure ]]

		git -C clone fsck --strict --no-progress
		diff -r -x .git -x CHANGES "$src/src" clone
		equal "$(git -C clone log --format=%s)" $'Second\nFirst'

		` + fio + ` --verify_only`)
}

func (w workload) remove() {
	w.run("cd ..; rm -rf work")
	w.guest.DropCaches()
	w.guest.Run(lab.User, `equal "$(ls -A /mnt/nfs)" ""`)
}
