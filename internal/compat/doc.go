// Package compat holds, as test data, a small pool of each stored format. Every later version must open them whole.
//
// The pool of a released format is never written again. Until the newest is released, its pool is written anew with
//
//	go test ./internal/compat -regenerate
package compat
