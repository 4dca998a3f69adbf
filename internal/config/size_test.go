package config

import (
	"encoding/json"
	"math"
	"strings"
	"testing"

	"github.com/spf13/pflag"
)

func TestParseSize(t *testing.T) {
	for text, want := range map[string]Size{
		"0": 0, "010": 10, "1_024": 1024, "7 B": 7, "7 bytes": 7, "1k": 1 << 10, ".5M": 1 << 19, "0.1K": 102,
		"10G": 10 << 30, " 10 GiB ": 10 << 30, "10gb": 10 << 30, "10Gi": 10 << 30, "10\u00a0GB": 10 << 30,
		"1.5T": 3 << 39, "15E": 15 << 60, "18446744073709551615": math.MaxUint64,
	} {
		if got, err := ParseSize(text); got != want || err != nil {
			t.Errorf("ParseSize(%q) = %d, %v; want %d", text, got, err, want)
		}
	}
	for text, want := range map[string]string{
		"": "not a size", "G": "not a size", "-1": "not a size", "1,5G": "not a size", "1e3": "not a size",
		"10 X": "not a size", "1.5": "no unit", "16E": "too large", "18446744073709551616": "too large",
	} {
		if _, err := ParseSize(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("ParseSize(%q): got %v, want %q", text, err, want)
		}
	}
}

func TestSizeString(t *testing.T) {
	for size, want := range map[Size]string{
		0: "0 B", 1023: "1023 B", 1024: "1 KiB", 1<<20 - 1: "1 MiB", 3 << 29: "1.5 GiB", math.MaxUint64: "16 EiB",
	} {
		if got := size.String(); got != want {
			t.Errorf("Size(%d) prints as %q, want %q", uint64(size), got, want)
		}
	}
}

func TestSizeAsFlag(t *testing.T) {
	var size Size
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	flags.Var(&size, "cache", "")
	if err := flags.Parse([]string{"--cache", "2M"}); err != nil || size != 2<<20 {
		t.Errorf("got %d, %v", size, err)
	}
}

func TestSizeInJSON(t *testing.T) {
	var got [3]Size
	if err := json.Unmarshal([]byte(`[1025, "2M", null]`), &got); err != nil || got != [3]Size{1025, 2 << 20} {
		t.Errorf("got %d, %v", got, err)
	}
}
