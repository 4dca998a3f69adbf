//go:build !linux

package index

func (*diskStore) unmapPages() {}
