//go:build !linux

package index

func reserveBlocksIn(string) {}
