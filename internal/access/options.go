package access

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode"

	"nfsquared/internal/safetext"
)

// ignored are options of the kernel's server that neither grant nor deny anything
// here. They are accepted so that a rule can be copied from /etc/exports.
var ignored = []string{
	"sync", "async", "wdelay", "no_wdelay", "subtree_check", "no_subtree_check", "hide", "nohide",
	"crossmnt", "nocrossmnt", "secure_locks", "insecure_locks", "auth_nlm", "no_auth_nlm",
	"acl", "no_acl", "nordirplus", "pnfs", "no_pnfs",
}

var opposites = map[string]string{"rw": "ro", "no_root_squash": "root_squash", "no_all_squash": "all_squash", "insecure": "secure"}

// setOptions refuses options that disagree. exportfs lets the last one win, which hides mistakes.
func (r *Rule) setOptions(list string) error {
	given := map[string]string{} // by the setting that they change
	for option := range strings.SplitSeq(list, ",") {
		if option = strings.TrimSpace(option); option == "" {
			continue
		}
		setting, value, valued := strings.Cut(option, "=")
		var err error
		if valued {
			err = r.setValue(setting, value)
		} else {
			err = r.setFlag(option)
		}
		if err != nil {
			return fmt.Errorf("option %q: %w", option, err)
		}
		if opposite, ok := opposites[setting]; ok {
			setting = opposite
		}
		if other, ok := given[setting]; ok && other != option && setting != "uidmap" && setting != "gidmap" {
			return fmt.Errorf("options %q and %q disagree; keep one", other, option)
		}
		given[setting] = option
	}
	return nil
}

var errUnknownOption = errors.New("it is not one of ro, rw, root_squash, no_root_squash, all_squash, secure, insecure, " +
	"anonuid=ID, anongid=ID, uidmap=CLIENT:POOL[:COUNT], gidmap=CLIENT:POOL[:COUNT], xprtsec=none:tls:mtls and site=NAME")

func (r *Rule) setFlag(name string) error {
	switch name {
	case "ro", "rw":
		r.ReadOnly = name == "ro"
	case "root_squash", "no_root_squash":
		r.trustRoot = name == "no_root_squash"
	case "all_squash", "no_all_squash":
		r.squashAll = name == "all_squash"
	case "secure", "insecure":
		r.insecure = name == "insecure"
	default:
		if !slices.Contains(ignored, name) {
			return errUnknownOption
		}
	}
	return nil
}

func (r *Rule) setValue(name, value string) (err error) {
	switch name {
	case "anonuid":
		return r.uids.setAnonymous(value)
	case "anongid":
		return r.gids.setAnonymous(value)
	case "uidmap":
		return r.uids.addMap(value)
	case "gidmap":
		return r.gids.addMap(value)
	case "xprtsec":
		r.Security, err = parseSecurity(value)
		return err
	case "site":
		if value == "" || safetext.Line(value) != value || strings.ContainsFunc(value, unicode.IsSpace) {
			return errors.New("it takes a printable name without spaces, like site=paris")
		}
		r.Site = value
		return nil
	case "sec":
		if value != "sys" {
			return errors.New("only sec=sys is supported; to authenticate clients, use xprtsec=mtls")
		}
		return nil
	case "fsid": // the pool numbers its exports itself
		return nil
	}
	return errUnknownOption
}
