package config

import (
	"errors"
	"strings"
	"time"
)

// Duration is a time of a second or more. As an integer type, it would take a bare number in TOML for nanoseconds.
type Duration struct{ time.Duration }

// String returns the duration as Set takes it, or nothing if it was not given.
func (d Duration) String() string {
	if d.Duration == 0 {
		return ""
	}
	return d.Duration.String()
}

// Set implements pflag.Value.
func (d *Duration) Set(text string) error {
	parsed, err := time.ParseDuration(strings.ToLower(strings.Join(strings.Fields(text), "")))
	if err != nil || parsed < time.Second {
		return errors.New("it takes a second or more, with a unit, like 45s or 2m")
	}
	d.Duration = parsed
	return nil
}

// Type implements pflag.Value.
func (*Duration) Type() string { return "duration" }

// UnmarshalText implements encoding.TextUnmarshaler.
func (d *Duration) UnmarshalText(text []byte) error { return d.Set(string(text)) }
