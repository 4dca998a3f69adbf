package config

import (
	"fmt"
	"math/big"
	"regexp"
	"strconv"
	"strings"
)

// Size is a number of bytes. It serves as a flag and as a TOML value.
type Size uint64

// unitLetters are the units' first letters, from 1024 bytes upward.
const unitLetters = "KMGTPE"

var sizeSyntax = regexp.MustCompile(`^(\d+(?:_\d+)*(?:\.\d+)?|\.\d+)[\s\pZ]*(?:([KMGTPE])I?B?|B|BYTES?)?$`)

// ParseSize reads plain bytes, or a number and a unit: "10G", "10 GiB", "10gb",
// "1.5T". All units are powers of 1024. A part of a byte is dropped.
func ParseSize(s string) (Size, error) {
	match := sizeSyntax.FindStringSubmatch(strings.ToUpper(strings.TrimSpace(s)))
	if match == nil {
		return 0, fmt.Errorf("%q is not a size; write bytes or a number and a unit, like 512M, 10GiB or 1.5T", s)
	}
	whole, fraction, _ := strings.Cut(strings.ReplaceAll(match[1], "_", ""), ".")
	const decimal = 10
	bytes, _ := new(big.Int).SetString(whole+fraction, decimal) // the syntax admits only digits
	if unit := match[2]; unit != "" {
		bytes.Lsh(bytes, 10*uint(1+strings.Index(unitLetters, unit)))
	} else if fraction != "" {
		return 0, fmt.Errorf("size %q has a fraction but no unit; write whole bytes, or add a unit as in 1.5G", s)
	}
	bytes.Quo(bytes, new(big.Int).Exp(big.NewInt(decimal), big.NewInt(int64(len(fraction))), nil))
	if !bytes.IsUint64() {
		return 0, fmt.Errorf("size %q is too large; it must be under 16 EiB", s)
	}
	return Size(bytes.Uint64()), nil
}

// String rounds to one decimal place of the largest unit that fits: "1.5 GiB".
func (s Size) String() string {
	if s < 1024 {
		return strconv.FormatUint(uint64(s), 10) + " B"
	}
	value, unit := float64(s)/1024, 0
	for value >= 1023.95 { // would print as 1024
		value /= 1024
		unit++
	}
	number := strings.TrimSuffix(strconv.FormatFloat(value, 'f', 1, 64), ".0")
	return number + " " + unitLetters[unit:unit+1] + "iB"
}

// Set implements pflag.Value.
func (s *Size) Set(text string) error {
	size, err := ParseSize(text)
	if err == nil {
		*s = size
	}
	return err
}

// Type implements pflag.Value.
func (*Size) Type() string { return "size" }

// UnmarshalText implements encoding.TextUnmarshaler.
func (s *Size) UnmarshalText(text []byte) error { return s.Set(string(text)) }

// UnmarshalJSON takes a string, or the number that a Size marshals to, which
// encoding/json would otherwise refuse because of UnmarshalText.
func (s *Size) UnmarshalJSON(text []byte) error {
	if string(text) == "null" {
		return nil
	}
	return s.Set(strings.Trim(string(text), `"`))
}
