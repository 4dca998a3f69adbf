package doctor

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"path"
	"strings"

	"nfsquared/internal/backend"
	"nfsquared/internal/listen"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/pool"
)

// Cure is how to export a directory so that a gateway on this host can use it.
type Cure struct {
	Commands []string `json:"commands,omitempty"` // to run on the server first
	Exports  string   `json:"exports"`            // a line of /etc/exports, for the Linux kernel's server
	Ganesha  string   `json:"ganesha"`            // a block of ganesha.conf
}

type identity struct{ uid, gid uint32 }

// exportLine is what an export must be like.
type exportLine struct {
	path           string
	insecure       bool
	unsquashed     bool
	squashTo       nfs3.Optional[identity] // wins over unsquashed
	makeDirFor     nfs3.Optional[identity]
	protection     backend.Protection
	enableVersion3 bool
}

func (l exportLine) poolDir() string { return path.Join(l.path, pool.Dir) }

func (l exportLine) cure(client string) *Cure {
	options, settings := "rw,sync,no_subtree_check", "Squash = Root_Squash;"
	if to := l.squashTo.Value; l.squashTo.Set {
		options += fmt.Sprintf(",all_squash,anonuid=%d,anongid=%d", to.uid, to.gid)
		settings = fmt.Sprintf("Squash = All_Squash; Anonymous_Uid = %d; Anonymous_Gid = %d;", to.uid, to.gid)
	} else if l.unsquashed {
		options, settings = options+",no_root_squash", "Squash = No_Root_Squash;"
	}
	if l.insecure {
		options += ",insecure"
	}
	if l.protection == backend.TLS || l.protection == backend.MutualTLS {
		options += ",xprtsec=" + string(l.protection)
	}
	quoted := `"` + strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace(l.path) + `"`
	c := &Cure{
		Exports: fmt.Sprintf("%s %s(%s)", escapeForExports(l.path), client, options),
		Ganesha: fmt.Sprintf("EXPORT {\n"+
			"    Export_Id = 1; Path = %s; Pseudo = %[1]s; FSAL { Name = VFS; }\n"+
			"    Protocols = 3; Transports = TCP; SecType = sys; Access_Type = None;\n"+
			"    CLIENT { Clients = %s; Protocols = 3; Access_Type = RW; %s PrivilegedPort = %t; }\n"+
			"}\n", quoted, client, settings, !l.insecure),
	}
	if l.enableVersion3 {
		c.Commands = append(c.Commands, "nfsconf --set nfsd vers3 y && systemctl restart nfs-server    # not for Ganesha")
		c.Ganesha = "NFS_CORE_PARAM { Protocols = 3, 4; }\n" + c.Ganesha
	}
	if owner := l.makeDirFor.Value; l.makeDirFor.Set {
		dir := "'" + strings.ReplaceAll(l.poolDir(), "'", `'\''`) + "'"
		c.Commands = append(c.Commands, fmt.Sprintf("mkdir -m 700 %s && chown %d:%d %[1]s", dir, owner.uid, owner.gid))
	}
	return c
}

// escapeForExports writes in octal, as exports(5) allows, each byte that could end a path there.
func escapeForExports(dir string) string {
	var text strings.Builder
	for _, b := range []byte(dir) {
		if b <= ' ' || b > '~' || b == '"' || b == '#' || b == '\\' {
			fmt.Fprintf(&text, `\%03o`, b)
		} else {
			text.WriteByte(b)
		}
	}
	return text.String()
}

// ownAddress returns what an export line must name this host by.
func ownAddress(ctx context.Context, host string) string {
	if own, err := listen.SourceFor(ctx, host); err == nil {
		return own.WithZone("").String()
	}
	return "GATEWAY"
}

func mayReservePorts() bool {
	socket, err := net.ListenPacket("udp", "127.0.0.1:1023")
	if err == nil {
		_ = socket.Close()
	}
	return !errors.Is(err, fs.ErrPermission)
}
