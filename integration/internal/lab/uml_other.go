//go:build !linux

package lab

import "errors"

func execUML([]string) error { return errors.New("User-Mode Linux needs Linux") }
