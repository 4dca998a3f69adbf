package backend

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"net/url"
	"path"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"nfsquared/internal/nfs3"
	"nfsquared/internal/safetext"
)

// maxExportPath is MNTPATHLEN (RFC 1813, section 5.1.3).
const maxExportPath = 1024

// Address locates an export. It is comparable.
type Address struct {
	Host, Path         string
	NFSPort, MountPort uint16                // 0 means ask the portmapper
	UID, GID           nfs3.Optional[uint32] // override those of Options
	Protection         Protection
}

// ignoredOptions tune libnfs itself, and say nothing about the export.
var ignoredOptions = []string{
	"auto-traverse-mounts", "autoreconnect", "debug", "dircache", "pagecache", "readahead",
	"readdir-buffer", "retrans", "rsize", "tcp-syncnt", "timeo", "wsize",
}

// ParseURL reads nfs://host/path?nfsport=N&mountport=M, as libnfs does, or
// host:/path, as mount(8) does.
func ParseURL(s string) (Address, error) {
	parse := parseHostPath
	if strings.Contains(s, "://") {
		parse = parseLibnfs
	}
	a, err := parse(s)
	if err == nil {
		err = a.canonicalise()
	}
	if err != nil {
		return Address{}, fmt.Errorf("bad NFS address %q: %w", safetext.URL(s), err)
	}
	return a, nil
}

var errAddressForm = errors.New("write nfs://host/path?nfsport=N&mountport=M or host:/path")

func parseHostPath(s string) (Address, error) {
	host, dir, ok := strings.Cut(s, ":/")
	if !ok {
		return Address{}, errAddressForm
	}
	if strings.HasPrefix(host, "[") && strings.HasSuffix(host, "]") {
		host = host[1 : len(host)-1]
	}
	return Address{Host: host, Path: "/" + dir}, nil
}

func parseLibnfs(s string) (Address, error) {
	u, err := url.Parse(s)
	switch {
	case err != nil && strings.Contains(s, "@"): // the cause may quote a password
		return Address{}, errAddressForm
	case err != nil:
		return Address{}, fmt.Errorf("%w; %w", errors.Unwrap(err), errAddressForm)
	case u.Scheme != "nfs" || u.User != nil:
		return Address{}, errAddressForm
	case strings.Contains(s, "#"):
		return Address{}, errors.New("write # as %23")
	case strings.Contains(u.Hostname(), ":") && !strings.HasPrefix(u.Host, "["):
		return Address{}, errors.New("put an IPv6 address in brackets")
	}
	a := Address{Host: u.Hostname(), Path: u.Path}
	options, err := url.ParseQuery(u.RawQuery)
	if err != nil {
		return Address{}, fmt.Errorf("%w; %w", err, errAddressForm)
	}
	if port := u.Port(); port != "" {
		options.Add("nfsport", port)
	}
	for _, name := range slices.Sorted(maps.Keys(options)) {
		values := slices.Compact(options[name])
		if len(values) > 1 {
			return Address{}, fmt.Errorf("%q has several values; give one", name)
		}
		if err := a.setOption(name, values[0]); err != nil {
			return Address{}, err
		}
	}
	return a, nil
}

func (a *Address) setOption(name, value string) (err error) {
	switch name {
	case "nfsport":
		a.NFSPort, err = parsePort(name, value)
	case "mountport":
		a.MountPort, err = parsePort(name, value)
	case "uid":
		a.UID, err = parseID(name, value)
	case "gid":
		a.GID, err = parseID(name, value)
	case "xprtsec":
		a.Protection, err = parseProtection(value)
	case "version":
		if value != "3" {
			err = errors.New("only NFS version 3 is spoken; leave out version")
		}
	case "sec":
		if value != "sys" {
			err = errors.New("only sec=sys is spoken; leave out sec")
		}
	default:
		if !slices.Contains(ignoredOptions, name) {
			err = fmt.Errorf("unknown option %q; use nfsport, mountport, uid, gid or xprtsec", name)
		}
	}
	return err
}

func parsePort(name, value string) (uint16, error) {
	n, err := strconv.ParseUint(value, 10, 16)
	if err != nil || n == 0 {
		return 0, fmt.Errorf("%s must be a number from 1 to 65535", name)
	}
	return uint16(n), nil
}

func parseID(name, value string) (nfs3.Optional[uint32], error) {
	n, err := strconv.ParseUint(value, 10, 32)
	if err != nil {
		return nfs3.Optional[uint32]{}, fmt.Errorf("%s must be a number from 0 to 4294967295", name)
	}
	return nfs3.Some(uint32(n)), nil
}

// canonicalise makes different spellings of one address equal.
func (a *Address) canonicalise() error {
	if ip, err := netip.ParseAddr(a.Host); err == nil && !strings.ContainsFunc(ip.Zone(), notInHostName) {
		a.Host = ip.Unmap().String()
	} else if a.Host == "" || strings.ContainsFunc(a.Host, notInHostName) {
		return fmt.Errorf("the host is missing or malformed; %w", errAddressForm)
	} else {
		a.Host = strings.ToLower(a.Host)
	}
	a.Path = path.Clean("/" + a.Path)
	if len(a.Path) > maxExportPath || strings.Contains(a.Path, "\x00") {
		return fmt.Errorf("an export's path has at most %d bytes, and no NUL", maxExportPath)
	}
	return nil
}

func notInHostName(r rune) bool {
	return r > unicode.MaxASCII || !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune(".-_", r)
}

// String returns the canonical URL, which ParseURL reads back.
func (a Address) String() string {
	var options []string
	add := func(name string, value uint32, set bool) {
		if set {
			options = append(options, fmt.Sprintf("%s=%d", name, value))
		}
	}
	add("nfsport", uint32(a.NFSPort), a.NFSPort != 0)
	add("mountport", uint32(a.MountPort), a.MountPort != 0)
	add("uid", a.UID.Value, a.UID.Set)
	add("gid", a.GID.Value, a.GID.Set)
	if a.Protection != TLSIfOffered {
		options = append(options, "xprtsec="+string(a.Protection))
	}
	u := url.URL{Scheme: "nfs", Host: a.Host, Path: a.Path, RawQuery: strings.Join(options, "&")}
	if strings.Contains(a.Host, ":") {
		u.Host = "[" + a.Host + "]"
	}
	return u.String()
}
