// Package compat holds, as test data, a small pool of each stored format. Every later version must open them whole.
//
// Until a format is released its pool may be written anew, with
//
//	go test ./internal/compat -regenerate
package compat
