//go:build !linux

package cluster

import "syscall"

func limitSilence(string, string, syscall.RawConn) error { return nil }
