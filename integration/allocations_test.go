package integration

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"nfsquared/integration/internal/lab"
)

func limitPartitions(g *lab.Gateway, capacity string) {
	for _, name := range []string{"p1", "p2", "p3"} {
		g.Run("set", name, "--capacity", capacity)
	}
}

func TestAllocationCommands(t *testing.T) {
	t.Parallel()
	g := lab.StartGateway(t, lab.GatewayOptions{})
	limitPartitions(g, "20M")
	note := scratchFile(t, "note", strings.Repeat("x", 10_000))
	for range 2 {
		mustSay(t, g.Run("mkalloc", "/pool/a", "30M", "--owner", "1001:50"), `^SIZE +USED +FREE +PATH\n30 MiB +0 B +30 MiB +/pool/a\n$`)
	}
	g.Run("mkalloc", "/pool/a/b/", "1 MiB")
	g.Run("put", note, "/pool/a/b")
	g.Run("put", filepath.Dir(note), "/pool/plain")
	g.Run("volume", "create", "home")
	g.Run("mkalloc", "/home", "20M")
	g.Kill()
	g.Start()

	mustSay(t, g.Run("ls", "-l", "/pool"), `drwxr-xr-x.* 1001 +50 .* a\n`)
	mustSay(t, g.Run("lsalloc", "/pool/a/b/note"), `1 MiB +12 KiB +1012 KiB +/pool/a/b\n$`)
	mustSay(t, g.Run("lsalloc", "-r", "/pool"), `60 MiB .*\(the whole pool\)\n30 MiB +1 MiB +29 MiB +/pool/a\n1 MiB .* /pool/a/b\n$`)
	mustSay(t, g.Run("lsalloc", "/home", "--json"), `"path": "/home",\s+"size": 20971520,\s+"used": 0`)
	for words, args := range map[string]string{
		"no room for 1 GiB in the pool": "mkalloc /pool/c 1G", "/pool/a has 29 MiB free": "mkalloc /pool/a/c 30M",
		"more than 8 KiB is in use": "mkalloc /pool/a/b 8K", "not empty": "mkalloc /pool/plain 1M", "not a directory": "mkalloc /pool/a/b/note 1M",
		"no such file": "mkalloc /pool/x/y 1M", "not a size": "mkalloc /pool/c much", "from 1 byte": "mkalloc /pool/c 0",
		"not in the pool": "lsalloc /elsewhere", "guaranteed": "drain p3", "numbers": "mkalloc /pool/c 1M --owner me",
	} {
		mustRefuse(t, g.Command(strings.Fields(args)...), words)
	}
	if status := g.Run("status"); !strings.Contains(status, "50 MiB of the free space is reserved") || strings.Contains(status, "guaranteed") {
		t.Errorf("with every guarantee covered:\n%s", status)
	}
	g.Run("set", "p3", "--capacity", "5M")
	mustSay(t, g.Run("status"), `Warning: the partitions lack 5 MiB of the 50 MiB that allocations are guaranteed`)

	// A directory that only looks like a mount must not swallow a request.
	lookalike := lab.Dir(t)
	lab.Must(t, os.MkdirAll(filepath.Join(lookalike, ".nfsq/json"), 0o755))
	mustRefuse(t, lab.Nfsq("mkalloc", lookalike+"/job", "1M"), "is in no mounted pool")
}

func TestAnOrdinaryUserCanWriteToWhatItsCommandsMake(t *testing.T) {
	t.Parallel()
	g := lab.StartGateway(t, lab.GatewayOptions{NonRoot: true})
	note := filepath.Join(lab.Dir(t), "note")
	lab.Must(t, os.WriteFile(note, []byte("mine"), 0o644))
	g.Run("mkalloc", "/pool/a", "1M")
	g.Run("mkalloc", "/pool/a/b", "64K")
	g.Run("volume", "create", "plain")
	g.Run("volume", "create", "sized", "--size", "1M")
	for _, dir := range []string{"/pool/a", "/pool/a/b", "/plain", "/sized"} {
		g.Run("put", note, dir)
	}
	g.Run("mkalloc", "/pool/roots", "1M", "--owner", "0")
	mustRefuse(t, g.Command("put", note, "/pool/roots"), "permission denied")
}

func TestKernelUserHasAllocations(t *testing.T) {
	t.Parallel()
	g := lab.StartGateway(t, lab.GatewayOptions{Guests: true})
	limitPartitions(g, "20M")
	g.Run("mkalloc", "/pool/roots", "1M")
	guest := lab.StartGuest(t, "rsync")
	guest.Mount(g.Export, "/mnt/nfs", "vers=3")
	run := func(script string) {
		t.Helper()
		guest.Run(lab.User, `
			nfsq() { `+lab.Nfsq().Args[0]+` "$@"; }
			says() { [[ $1 =~ $2 ]] || { echo "'$1' lacks '$2'" >&2; return 1; }; }
			fails() { local words=$1 out; shift; if out=$("$@" 2>&1); then echo "$* succeeded" >&2; return 1; fi; says "$out" "$words"; }
			tell() { env echo "$1" >"$2"; }
			zeros() { dd if=/dev/zero of="$1" bs=1M count="$2" conv=fsync status=none; }
			cd /mnt/nfs
		`+script)
	}

	// The shell alone. Each step reads what the client has just had the chance to cache.
	run(`
		[[ ! -e job ]]
		echo 'job 16M' >.nfsq/alloc
		cd job
		says "$(<.nfsq/alloc)" '16 MiB +0 B +16 MiB +/pool/job$'
		[[ ! -e .nfsq/where/f ]]
		zeros f 3
		says "$(<.nfsq/alloc)" '16 MiB +3 MiB +13 MiB +/pool/job$'
		says "$(<.nfsq/where/f)" '3 MiB on p'
		says "$(df -m --output=size,used .)" '16 +3$'
		for i in {1..8}; do echo "part $i 4K" >.nfsq/alloc & done; wait
		{ echo 'a 1M'; echo 'b 1M'; } >>.nfsq/alloc
		for dir in part\ {1..8}; do for kib in 8 12 16 20 24 28; do
			echo "$dir ${kib}K" >.nfsq/alloc
			read -rd '' text <"$dir/.nfsq/alloc" || says "$text" "PATH.$kib KiB .*$dir\$"
		done; done
		rmdir part\ {1..8} a b
		fails 'quota exceeded' tell 'big 1G' .nfsq/alloc
		says "$(<.nfsq/log)" 'big 1G: failed: no room for 1 GiB in the allocation above'
		fails 'Permission denied' tell 'x 4K' ../roots/.nfsq/alloc
		fails 'not permitted' tell 'roots 2M' ../.nfsq/alloc
		echo 'copies=2 stripe=1M,3' >.nfsq/layout/f
		until [[ $(<.nfsq/log) =~ stripe=1M,3:\ done ]]; do [[ $(<.nfsq/log) =~ running$|done$ ]]; done
		says "$(<.nfsq/layout/f)" 'copies +2.stripe +1 MiB over 3'
		says "$(<.nfsq/alloc)" '16 MiB +6 MiB'
		fails 'quota exceeded' truncate -s 9M f`)

	// Other tools do not meet the control name.
	run(`
		equal "$(ls -A job) $(find job -printf %f,)" 'f job,f,'
		equal "$(cd job/.nfsq/where && /bin/pwd -P && cd -P ../.. && /bin/pwd -P)" $'/mnt/nfs/job/.nfsq/where\n/mnt/nfs/job'
		says "$(ls job/.nfsq)" 'alloc.*where'
		mkdir copy; cat copy/.nfsq/alloc >/dev/null
		rsync -a --delete job/ copy/
		equal "$(ls -A copy)" f
		rm -r copy`)

	// The commands, with no token and no way to the admin port.
	run(`
		says "$(nfsq mkalloc other 8M)" '8 MiB +0 B +8 MiB +/pool/other$'
		cd other
		nfsq mkalloc /mnt/nfs/other/inner 1M >/dev/null
		fails 'no room for 9 MiB in the allocation above' nfsq mkalloc inner 9M
		fails 'more than 4 KiB is in use' nfsq mkalloc . 4K
		fails 'no permission' nfsq mkalloc ../roots/x 4K
		fails 'top of a mount' nfsq mkalloc .. 1M
		says "$(nfsq where ../job/f --json)" '"path": "/pool/job/f"'
		says "$(nfsq layout ../job/f --copies 1 --stripe none)" 'Converted 1 file.*copies +1.stripe +none'
		fails 'only its owner' nfsq layout ../roots --copies 2

		inode=$(stat -c %i ../job/f)
		mv ../job/f .; mv inner ../job/
		equal "$(stat -c %i f)" "$inode"
		fails 'cross-device' ln f ../job/f
		mkdir plain; echo text >plain/note; mv plain ../job/
		says "$(nfsq lsalloc -r /mnt/nfs)" '16 MiB +1 MiB +15 MiB +/pool/job.1 MiB .*/pool/job/inner.8 MiB +3 MiB +5 MiB +/pool/other'`)

	// One writer fills the pool, and another then writes all of its allocation.
	run(`
		rm -r job/*
		fails 'No space left' zeros greedy 64
		(( $(df -m --output=avail . | tail -1) <= 6 ))
		zeros job/all 16
		fails 'quota exceeded' zeros job/more 1
		fails 'no room' nfsq mkalloc next 16M
		rm -r job greedy
		echo 'next 50M' >.nfsq/alloc
		says "$(<next/.nfsq/alloc)" '50 MiB +0 B'`)

	g.Run("volume", "set", "pool", "--allow", lab.Network+"(ro)")
	run(`
		says "$(<other/.nfsq/alloc)" '8 MiB +3 MiB'
		fails 'Permission denied|Read-only' tell 'x 4K' other/.nfsq/alloc`)
}
