//go:build !linux

package lab

import "errors"

func execLimited([]string) error { return errors.New("the lab needs Linux") }
