package lab

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
)

// Squash says which callers a server treats as nobody.
type Squash string

// The squash modes, as Ganesha spells them.
const (
	NoSquash   Squash = "No_Root_Squash"
	RootSquash Squash = "Root_Squash"
	AllSquash  Squash = "All_Squash"
)

// GaneshaOptions restrict an export. The zero value lets everyone write, unsquashed, from any port.
type GaneshaOptions struct {
	Squash         Squash
	ReadOnly       bool
	Clients        string // the only address or network admitted
	PrivilegedPort bool   // refuse calls from ports above 1023
	Host           *Host  // where to run, beside that host's rpcbind
	Dir            string // export this instead of a new directory
	Backing        string // settings of the EXPORT block in place of the default, which is FSAL VFS
	Block          string // a whole EXPORT block for Dir, in place of the one that the other options describe
}

// Ganesha is a stock NFS-Ganesha that exports one directory.
type Ganesha struct {
	Export
	*daemon
}

const ganeshaConfig = `
NFS_CORE_PARAM {
	Protocols = 3; NFS_Port = %d; MNT_Port = %d;
	Enable_NLM = false; Enable_RQUOTA = false; Enable_UDP = false;
}
NFSV4 { Graceless = true; RecoveryRoot = %q; }
EXPORT {
	Export_Id = 1; Path = %q; Pseudo = /export; Protocols = 3; Transports = TCP; SecType = sys;
	Squash = %s; PrivilegedPort = %t;
	%s
	%s
}
`

// startRpcbind starts the portmapper that Ganesha cannot do without. It ends with the namespaces.
var startRpcbind = sync.OnceValue(func() error { return execute("rpcbind") })

// registering guards the portmapper's table: a Ganesha exits if another registers at the same moment.
var registering sync.Mutex

// StartGanesha exports a new, empty directory.
func StartGanesha(t T, options GaneshaOptions) *Ganesha {
	t.Helper()
	Require(t, "ganesha.nfsd", "rpcbind")
	dir, state := cmp.Or(options.Dir, Dir(t)), Dir(t)
	export := Export{Host: "127.0.0.1", Path: dir, NFSPort: Port(t), MountPort: Port(t), Dir: dir}
	if options.Host == nil {
		Must(t, startRpcbind())
	} else {
		export.Host = options.Host.IP
	}

	access := "Access_Type = RW;"
	if options.ReadOnly {
		access = "Access_Type = RO;"
	}
	if options.Clients != "" {
		access = fmt.Sprintf("Access_Type = None; CLIENT { Clients = %s; %s }", options.Clients, access)
	}
	config := filepath.Join(state, "ganesha.conf")
	text := fmt.Sprintf(ganeshaConfig, export.NFSPort, export.MountPort, state, dir,
		cmp.Or(options.Squash, NoSquash), options.PrivilegedPort, access, cmp.Or(options.Backing, "FSAL { Name = VFS; }"))
	if options.Block != "" {
		text, _, _ = strings.Cut(text, "EXPORT {")
		text += options.Block
	}
	Must(t, os.WriteFile(config, []byte(text), 0o644))

	g := &Ganesha{export, newDaemon(t, Command{
		Args: []string{"ganesha.nfsd", "-F", "-f", config, "-L", "STDOUT", "-p", filepath.Join(state, "pid")},
	}.On(options.Host))}
	g.noisy = true
	g.Start()
	return g
}

// Start starts a stopped server again, on the same directory and ports.
func (g *Ganesha) Start() {
	g.t.Helper()
	registering.Lock()
	defer registering.Unlock()
	g.start(func() bool { return strings.Contains(g.Stdout(), "NFS SERVER INITIALIZED") })
}
