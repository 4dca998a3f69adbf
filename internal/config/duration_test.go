package config

import (
	"strings"
	"testing"
	"time"
)

func TestGrace(t *testing.T) {
	for value, want := range map[string]time.Duration{
		`"90s"`: 90 * time.Second, `"1M 30 s"`: 90 * time.Second, `"1s"`: time.Second,
		`45`: 0, `"45"`: 0, `45s`: 0, `"0s"`: 0, `"-5s"`: 0, `"10ms"`: 0, `"soon"`: 0, `true`: 0,
	} {
		got, err := Load(save(t, "grace = "+value))
		if got.Grace.Duration != want || (want == 0) != (err != nil) || err != nil && !strings.Contains(err.Error(), "line 1") {
			t.Errorf("%s: got %v, %v; want %v", value, got.Grace, err, want)
		}
	}
}
