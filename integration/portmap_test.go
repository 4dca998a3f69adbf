package integration

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"nfsquared/integration/internal/lab"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/oncrpc"
	"nfsquared/internal/testkit/nfsclient"
)

// printedMount returns the command that a gateway has printed.
func printedMount(t *testing.T, gateway *lab.Gateway) string {
	t.Helper()
	lab.Eventually(t, "the mount command", func() bool { return strings.Contains(gateway.Stdout(), "/mnt\n") })
	return regexp.MustCompile(`mount .* /mnt`).FindString(gateway.Stdout())
}

func wantMount(t *testing.T, gateway *lab.Gateway, pattern string) {
	t.Helper()
	if got := printedMount(t, gateway); !regexp.MustCompile("^" + pattern + `\S+:/pool /mnt$`).MatchString(got) {
		t.Errorf("the gateway prints %q, want %q and the export", got, pattern)
	}
}

const (
	shortMount = "mount "
	longMount  = `mount -t nfs -o vers=3,tcp,port=\d+,mountport=\d+,nolock `
)

// registered returns a host's registrations, but for those of the portmapper itself.
func registered(host *lab.Host) []string {
	return slices.DeleteFunc(host.Registrations(), func(line string) bool { return strings.HasPrefix(line, "100000 ") })
}

func wantRegistered(t *testing.T, host *lab.Host, port int) {
	t.Helper()
	var want []string
	for _, program := range []string{"100003 3", "100005 3", "100021 4", "100024 1"} {
		for _, where := range []string{"tcp 0.0.0.0", "udp 0.0.0.0", "tcp6 ::", "udp6 ::"} {
			if program != "100003 3" || where[0] == 't' {
				want = append(want, fmt.Sprintf("%s %s.%d.%d", program, where, port>>8, port&0xff))
			}
		}
	}
	if got := registered(host); !slices.Equal(slices.Sorted(slices.Values(got)), slices.Sorted(slices.Values(want))) {
		t.Errorf("registered: %q\nwant: %q", got, want)
	}
}

func TestOwnPortmapper(t *testing.T) {
	t.Parallel()
	lab.Require(t, "rpcinfo", "showmount", "nfs-ls")
	host := lab.StartHost(t)
	gateway := lab.StartGateway(t, lab.GatewayOptions{Host: host})
	wantMount(t, gateway, shortMount)
	wantRegistered(t, host, 2049)
	checkStockTools(t, host, 2049)
	checkWindowsAndLibnfsCalls(t, host.IP)
	checkWindowsAndLibnfsCalls(t, host.IPv6)

	data := filepath.Join(lab.Dir(t), "data")
	second := lab.Nfsq("serve", "--data", data, "--listen", ":3049", "--admin", "127.0.0.1:3050").On(host)
	second.Start(t, func() bool { return lab.Nfsq("status", "--data", data).Try(t).Code == 0 })
	wantRegistered(t, host, 2049)
}

func checkStockTools(t *testing.T, host *lab.Host, port int) {
	t.Helper()
	for command, want := range map[string]string{
		"rpcinfo -p " + host.IP:                    fmt.Sprintf(`100003 +3 +tcp +%d`, port),
		"rpcinfo -t " + host.IP + " 100003":        "version 3 ready",
		"rpcinfo -u " + host.IP + " 100005 3":      "version 3 ready",
		"rpcinfo -T udp6 " + host.IPv6 + " 100005": "version 3 ready",
		"rpcinfo -T tcp6 " + host.IPv6 + " 100003": "version 3 ready",
		"rpcinfo -l " + host.IP + " 100005 3":      `inet/udp/clts +` + host.IP,
		"showmount -e " + host.IP:                  `(?m)^/pool \*`,
		"showmount -e " + host.IPv6:                `(?m)^/pool \*`,
		"nfs-ls -s nfs://" + host.IP + "/pool":     "bytes free",
	} {
		if got := (lab.Command{Args: strings.Fields(command)}).Run(t); !regexp.MustCompile(want).MatchString(got) {
			t.Errorf("%s prints %q, want %q", command, got, want)
		}
	}
	for _, protocol := range []oncrpc.Protocol{oncrpc.TCP, oncrpc.UDP} {
		for _, addr := range []netip.Addr{netip.MustParseAddr(host.IP), netip.MustParseAddr(host.IPv6)} {
			at := netip.AddrPortFrom(addr, oncrpc.PortmapPort)
			stream := oncrpc.NewClient(oncrpc.ClientOptions{Dial: func(context.Context) (net.Conn, error) { return net.Dial("tcp", at.String()) }})
			query := oncrpc.PortQuery{Program: nfs3.MountProgram, Version: 3, Protocol: protocol, IPv6: addr.Is6()}
			if got, err := oncrpc.GetPort(t.Context(), stream, query); int(got) != port {
				t.Errorf("%+v gives %d, %v", query, got, err)
			}
			stream.Close()
		}
	}
}

// checkWindowsAndLibnfsCalls knows only port 111, asks for the exports before it mounts one, refuses
// replies with bytes to spare, and renames.
func checkWindowsAndLibnfsCalls(t *testing.T, host string) {
	t.Helper()
	addr := netip.MustParseAddr(host)
	find := func(program uint32, protocol oncrpc.Protocol) netip.AddrPort {
		portmapper := oncrpc.UDPClient{Server: netip.AddrPortFrom(addr, oncrpc.PortmapPort)}
		port, err := oncrpc.GetPort(t.Context(), portmapper, oncrpc.PortQuery{Program: program, Version: 3, Protocol: protocol, IPv6: addr.Is6()})
		lab.Must(t, err)
		return netip.AddrPortFrom(addr, port)
	}
	var exports nfs3.ExportRes
	mountd := nfsclient.New(t, find(nfs3.MountProgram, oncrpc.TCP).String)
	lab.Must(t, mountd.Call(t.Context(), nfs3.MountProgram, 3, nfs3.MountProcExport, nil, &exports))
	if len(exports.Exports) != 1 || exports.Exports[0].Path != "/pool" {
		t.Fatalf("the exports are %+v, want /pool", exports)
	}
	var mounted nfs3.MountRes
	overUDP := oncrpc.UDPClient{Server: find(nfs3.MountProgram, oncrpc.UDP)}
	lab.Must(t, overUDP.Call(t.Context(), nfs3.MountProgram, 3, nfs3.MountProcMnt, &nfs3.MountArgs{Path: "/pool"}, &mounted))
	lab.Must(t, mountd.Mount("/pool").Status.Err())

	const anonymous = 1<<32 - 2 // as Windows calls when it has no identity mapping
	c, root := nfsclient.New(t, find(nfs3.Program, oncrpc.TCP).String).As(nfsclient.User{UID: anonymous, GID: anonymous}), mounted.Handle
	lab.Must(t, errors.Join(
		c.Fsinfo(root).Status.Err(), c.Pathconf(root).Status.Err(), c.Fsstat(root).Status.Err(),
		c.Mkdir(root, "New folder", nfs3.SetAttr{}).Status.Err(), c.Rename(root, "New folder", root, host).Status.Err(),
		c.Lookup(root, host).Status.Err(),
	))
}

func TestRegistersWithRpcbind(t *testing.T) {
	t.Parallel()
	lab.Require(t, "showmount", "nfs-ls")
	host := lab.StartHost(t)
	host.StartRpcbind()
	killed := lab.StartGateway(t, lab.GatewayOptions{Host: host, Unchecked: true})
	killed.Kill()
	killed.Start()
	wantMount(t, killed, shortMount)
	killed.Kill()
	wantRegistered(t, host, 2049)

	gateway := lab.StartGateway(t, lab.GatewayOptions{Host: host, Flags: []string{"--listen", ":3049"}, Unchecked: true})
	wantMount(t, gateway, shortMount)
	wantRegistered(t, host, 3049)
	checkStockTools(t, host, 3049)
	gateway.Stop()
	if left := registered(host); len(left) > 0 {
		t.Errorf("a stopped gateway left %q", left)
	}

	wantMount(t, lab.StartGateway(t, lab.GatewayOptions{Host: host, NonRoot: true}), shortMount)
	wantRegistered(t, host, 2049)
}

func TestGaneshaKeepsItsRegistration(t *testing.T) {
	t.Parallel()
	host := lab.StartHost(t)
	host.StartRpcbind()
	ganesha := lab.StartGanesha(t, lab.GaneshaOptions{Host: host})
	before := registered(host)
	// With no ports, the gateway too must find Ganesha through rpcbind.
	gateway := lab.StartGateway(t, lab.GatewayOptions{Host: host, Flags: []string{"--partition", "[" + host.IPv6 + "]:" + ganesha.Path}})
	wantMount(t, gateway, longMount)
	during := registered(host)
	gateway.Stop()
	if after := registered(host); len(before) == 0 || !slices.Equal(during, before) || !slices.Equal(after, before) {
		t.Errorf("registered before: %q\nduring: %q\nafter: %q", before, during, after)
	}
}

func TestWithoutPort111(t *testing.T) {
	t.Parallel()
	lab.Require(t, "rpcinfo")
	for name, options := range map[string]lab.GatewayOptions{"no right": {NonRoot: true}, "off": {Flags: []string{"--portmap", "off"}}} {
		options.Host = lab.StartHost(t)
		wantMount(t, lab.StartGateway(t, options), longMount)
		if result := (lab.Command{Args: []string{"rpcinfo", "-p", options.Host.IP}}).Try(t); result.Code == 0 {
			t.Errorf("%s: a portmapper answers:\n%s", name, result.Stdout)
		}
	}
}

func TestKernelMountsWithNoOptions(t *testing.T) {
	t.Parallel()
	alone, beside := lab.StartHost(t), lab.StartHost(t)
	beside.StartRpcbind()
	gateways := []*lab.Gateway{
		lab.StartGateway(t, lab.GatewayOptions{Host: alone}),
		// Nothing answers on 2049, where the client first tries version 4.
		lab.StartGateway(t, lab.GatewayOptions{Host: beside, Flags: []string{"--listen", ":3049"}}),
	}
	six := lab.StartHost(t)
	byPort := lab.StartGateway(t, lab.GatewayOptions{Host: six, Flags: []string{"--portmap", "off", "--listen", "[" + six.IPv6 + "]:2049"}})
	guest := lab.StartGuest(t, "rpcbind", "rpc.statd", "flock")
	guest.Run(lab.Root, `
		mount -t tmpfs state /var/lib/nfs
		mkdir /run/rpcbind /var/lib/nfs/{sm,sm.bak} /mnt/{own,alone,beside,six}
		works() { echo "$2" >"$1/file"; flock "$1/file" true; grep " $1 nfs .*vers=3.*mountproto=udp.*local_lock=none" /proc/mounts; }

		# A gateway that has port 111 leaves room for its own machine's rpc.statd and mounts.
		`+lab.Nfsq().Args[0]+` serve --data /run/data >/run/log 2>&1 &
		gateway=$!
		until grep -q /mnt /run/log; do kill -0 $gateway; sleep 0.2; done
		rpc.statd --no-notify --foreground &
		until rpcinfo -u 127.0.0.1 100024 1; do kill -0 $!; sleep 0.2; done
		mount 127.0.0.1:/pool /mnt/own
		works /mnt/own own
		umount /mnt/own
		kill $!; wait $! || true
		kill $gateway; wait $gateway

		# With rpcbind, the kernel's lock manager replaces that of a gateway here, which is why it says nolock.
		rpcbind
		rpc.statd --no-notify
		`+lab.Nfsq().Args[0]+` serve --data /run/data >/run/log2 2>&1 &
		until grep -q 'mount -o nolock 127.0.0.1:/pool /mnt' /run/log2; do kill -0 $!; sleep 0.2; done
		lock_port() { rpcinfo -p | awk '$1 == 100021 && $2 == 4 && $3 == "tcp" { print $4 }'; }
		equal "$(lock_port)" 2049
		mount `+alone.IP+`:/pool /mnt/alone
		kill $!; wait $!
		lockd=$(lock_port); ((lockd > 0 && lockd != 2049))
		mount `+beside.IP+`:/pool /mnt/beside
		works /mnt/alone kernel; works /mnt/beside kernel

		modprobe -d /run/uml ipv6
		ip addr add 2001:db8::ffff/64 dev vec0 nodad
		mount [`+alone.IPv6+`]:/pool /mnt/six
		equal "$(</mnt/six/file)" kernel
		umount /mnt/{alone,beside,six}
		`+printedMount(t, byPort)+`
		touch /mnt/file`)
	byPort.Run("cat", "/pool/file")
	for _, gateway := range gateways {
		if got := gateway.Run("cat", "/pool/file"); got != "kernel\n" {
			t.Errorf("the pool holds %q", got)
		}
	}
}
