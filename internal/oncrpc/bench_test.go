package oncrpc

import (
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
)

// BenchmarkRoundTrip runs client and server in one process, over one connection.
func BenchmarkRoundTrip(b *testing.B) {
	for _, load := range []struct {
		name      string
		procedure uint32
		payload   []byte
		bytes     int64
	}{
		{"quick", procQuick, make([]byte, 64), 0},
		{"worker", procEcho, make([]byte, 64), 0},
		{"read", procRead, words(mebibyte), mebibyte},
		{"write", procLength, make([]byte, mebibyte), mebibyte},
	} {
		for _, callers := range []int{1, 16} {
			b.Run(fmt.Sprintf("%s-%d", load.name, callers), func(b *testing.B) {
				c := start(b, Limits{}).client()
				b.SetBytes(load.bytes)
				b.ReportAllocs()
				var made atomic.Int64
				var group sync.WaitGroup
				for range callers {
					group.Go(func() {
						for made.Add(1) <= int64(b.N) {
							buffer, err := c.Do(b.Context(), request(load.procedure, load.payload), nil)
							if err != nil {
								b.Error(err)
								return
							}
							buffer.Release()
						}
					})
				}
				group.Wait()
			})
		}
	}
}
