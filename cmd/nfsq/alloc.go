package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"nfsquared/internal/admin"
	"nfsquared/internal/config"
	"nfsquared/internal/control"
)

const pathsHelp = "A PATH that lies in a mounted pool needs no token: the request goes over NFS, as you.\n" +
	"Any other PATH, and every PATH with --data or --gateway, is one in the pool, such as /pool/a."

// place returns the first argument if it is a path in a mounted pool, and else nil. Naming a gateway makes it none.
func (s *session) place() (*control.Place, error) {
	if s.named || len(s.args) == 0 {
		return nil, nil
	}
	return control.Find(s.args[0])
}

// describe is ask for what a mount can tell too.
func describe[Args any, Result interface{ Text() string }](s *session, route admin.Route[Args, Result], args Args,
	onMount func(*control.Place) (Result, error),
) error {
	place, err := s.place()
	var result Result
	switch {
	case err != nil:
	case place != nil:
		result, err = onMount(place)
	default:
		if result, err = route.Call(s.ctx, s.gateway, args); err != nil && !s.named {
			if _, answered := errors.AsType[*admin.Refusal](err); !answered {
				err = fmt.Errorf("%s is in no mounted pool, and %w", s.path(0), err)
			}
		}
	}
	if err != nil {
		return err
	}
	return show(&s.output, result, func(result Result) { s.write(result.Text()) })
}

func mkallocCommand() *cobra.Command {
	var (
		req   admin.AllocateArgs
		owned bool
	)
	cmd := withGateway(&cobra.Command{
		Use: "mkalloc PATH SIZE", Short: "Make a directory that is limited to a size and guaranteed it, or resize one",
		Long:    "Make a directory that is limited to a size and guaranteed it, or resize one. rmdir gives the space back.\n" + pathsHelp,
		Example: "  nfsq mkalloc /mnt/pool/job7 10G\n  nfsq mkalloc /pool/home/u1 1T --owner 1001:1001", Args: arguments(2, 2),
	}, func(s *session) (err error) {
		if req.Size, err = config.ParseSize(s.args[1]); err != nil {
			return err
		}
		if req.Path = s.path(0); !owned {
			req.UID, req.GID = uint32(os.Geteuid()), uint32(os.Getegid())
		}
		return describe(s, admin.Allocate, req, func(place *control.Place) (a admin.Allocation, err error) {
			if owned {
				return a, errors.New("on a mount the directory is yours, so --owner does not apply; chown gives it away")
			}
			mask := syscall.Umask(0)
			syscall.Umask(mask)
			if err := place.Allocate(uint64(req.Size), fs.ModePerm&^fs.FileMode(mask)); err != nil {
				return a, err
			}
			return place.Allocation(false)
		})
	})
	cmd.Flags().Func("owner", "give a new directory to `UID[:GID]` (default: you)", func(text string) error {
		ids := []*uint32{&req.UID, &req.GID}
		for i, part := range strings.SplitN(text, ":", len(ids)) {
			id, err := strconv.ParseUint(part, 10, 32)
			if *ids[i], owned = uint32(id), true; err != nil {
				return errors.New("it takes numbers, as in 1001:1001")
			}
		}
		return nil
	})
	return cmd
}

func lsallocCommand() *cobra.Command {
	var recursive bool
	cmd := withGateway(&cobra.Command{
		Use: "lsalloc PATH", Short: "Show the allocation that a path is in: its size and use",
		Long:    "Show the allocation that a path is in: its size and use.\n" + pathsHelp,
		Example: "  nfsq lsalloc .\n  nfsq lsalloc -r /pool", Args: arguments(1, 1),
	}, func(s *session) error {
		return describe(s, admin.GetAllocation, admin.AllocationArgs{Path: s.path(0), Recursive: recursive},
			func(place *control.Place) (admin.Allocation, error) { return place.Allocation(recursive) })
	})
	cmd.Flags().BoolVarP(&recursive, "recursive", "r", false, "show the allocations below it too")
	return cmd
}
