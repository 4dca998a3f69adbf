package safetext

import "regexp"

var (
	userInfo    = regexp.MustCompile(`(?s)^([A-Za-z][A-Za-z0-9+.-]*://)?.*@`)
	optionValue = regexp.MustCompile(`([?&#][^=&]*=)[^&]*`)
)

// URL returns an address that was refused, for an error, without the places where a password or token may be.
func URL(s string) string {
	return optionValue.ReplaceAllString(userInfo.ReplaceAllString(s, "${1}...@"), "${1}...")
}
