package main

import (
	"reflect"
	"slices"
	"testing"

	"github.com/spf13/pflag"

	"nfsquared/internal/config"
)

func TestEveryFlagOfServeHasAKey(t *testing.T) {
	flags, keys := []string{}, []string{"config"}
	serveCommand().Flags().VisitAll(func(f *pflag.Flag) { flags = append(flags, f.Name) })
	for field := range reflect.TypeFor[config.Serve]().Fields() {
		keys = append(keys, field.Tag.Get("toml"))
	}
	if slices.Sort(keys); !slices.Equal(flags, keys) {
		t.Errorf("the flags of serve and the keys of config.Serve differ:\n%v\n%v", flags, keys)
	}
}
