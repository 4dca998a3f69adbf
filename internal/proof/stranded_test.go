package proof

import (
	"errors"
	"fmt"
	"syscall"
	"testing"

	"nfsquared/internal/catalog"
	"nfsquared/internal/namespace"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/pool"
	"nfsquared/internal/testkit/faultproxy"
	"nfsquared/internal/testkit/testpool"
	"nfsquared/xref"
)

func TestPoolWithNoWritablePartition(t *testing.T) {
	t.Parallel()
	tests := map[string]func(*testing.T){}
	for _, partitions := range []int{1, 2} {
		tests[fmt.Sprint(partitions)] = func(t *testing.T) {
			spare := testpool.Servers(t, 1)[0] // first, so that it outlasts the pool
			c := quickPool(t, partitions, 1)
			c.put("growing@1", large)
			c.write("growing@1", large, large) // only the backend file knows this size
			want := c.tree()
			c.setHooks(faultproxy.ReadOnly)
			create := func() error {
				_, err := c.FS.Create(c.root(), catalog.Root, "refused", namespace.Spec{Kind: xref.File})
				return err
			}
			// The first change may be in memory before the partition refuses it. A client sends that again.
			if err := create(); !errors.Is(err, syscall.EROFS) && !errors.Is(err, catalog.ErrUnknownOutcome) {
				t.Fatalf("the first create: %v", err)
			}
			for range 2 {
				c.outlastLease()
				c.wantTree(want, "with nowhere to write")
				if err := create(); !errors.Is(err, syscall.EROFS) {
					t.Errorf("create: %v", err)
				}
				if _, _, err := c.FS.Write(c.root(), c.stat("growing@1").Ref, 0, noise(10), nfs3.FileSync); !errors.Is(err, syscall.EROFS) {
					t.Errorf("write: %v", err)
				}
				c.Stop()
				c.open()
			}

			_, err := c.Pool.Pool.Add(c.ctx, spare.URL(), pool.Traits{})
			c.must(err)
			c.AwaitUp() // the read-only ones borrow their leases from the new one now
			for i, s := range c.Servers {
				c.must(c.tryDrain(c.ctx, fmt.Sprintf("p%d", i+1), nil))
				switchOff(s)
			}
			c.wantTree(want, "on the new partition")
			c.must(create())
			c.Options.Pool.URLs = []string{spare.URL()}
			c.restartAfresh()
		}
	}
	togetherOrOne(t, tests)
}
