package storedtest

import (
	"errors"
	"flag"
	"runtime/metrics"
	"testing"

	"pgregory.net/rapid"

	"nfsquared/internal/stored"
)

// Check is rapid.Check with a fixed seed, unless -rapid.seed gives another.
func Check(t *testing.T, property func(*rapid.T)) {
	t.Helper()
	if seed := flag.Lookup("rapid.seed").Value; seed.String() == "0" {
		Must(t, seed.Set("1"))
	}
	rapid.Check(t, property)
}

// Must ends the test if err is not nil.
func Must(t rapid.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Frugally runs a decoder of input, and fails the test if that allocates out of proportion.
func Frugally(t rapid.TB, input []byte, decode func()) {
	t.Helper()
	sample := []metrics.Sample{{Name: "/gc/heap/allocs:bytes"}}
	metrics.Read(sample)
	before := sample[0].Value.Uint64()
	decode()
	metrics.Read(sample)
	if used := sample[0].Value.Uint64() - before; used > 8<<20+512*uint64(len(input)) {
		t.Fatalf("decoding %d bytes allocated %d", len(input), used)
	}
}

// Decode runs a decoder frugally and reports whether it took the input. It may refuse only with stored.ErrDamaged.
func Decode[T any](t rapid.TB, input []byte, decode func([]byte) (T, error)) (value T, ok bool) {
	t.Helper()
	var err error
	Frugally(t, input, func() { value, err = decode(input) })
	if !errors.Is(err, stored.ErrDamaged) {
		Must(t, err)
	}
	return value, err == nil
}

// TableFile returns a table file with one frame for each list of items.
func TableFile(id stored.TableID, frames ...[]stored.Item) []byte {
	w := stored.ItemWriter{Out: stored.AppendTableHeader(nil, id)}
	for _, items := range frames {
		for _, item := range items {
			w.Add(item)
		}
		w.Flush()
	}
	return w.Out
}
