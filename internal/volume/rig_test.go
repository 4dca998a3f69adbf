package volume_test

import (
	"context"
	"flag"
	"fmt"
	"strings"
	"testing"

	"nfsquared/internal/access"
	"nfsquared/internal/catalog"
	"nfsquared/internal/testkit/sample"
	"nfsquared/internal/volume"
)

var (
	ctx  = context.Background()
	soak = flag.Bool("soak", false, "have a removal wait out a partition that is down")
)

// rig is a sample pool, in which the path "../home/a" leads into the volume home.
type rig struct{ sample.Pool }

func newRig(t *testing.T) rig {
	t.Parallel()
	return rig{sample.New(t)}
}

func (r rig) create(spec volume.Spec) volume.Entry {
	r.T.Helper()
	e, err := r.Volumes.Create(ctx, spec)
	r.Must(err)
	return e
}

// planted makes a volume whose tree crosses all catalogs, with plantedNames in it.
func (r rig) planted(name string) volume.Entry {
	r.T.Helper()
	e, top := r.create(volume.Spec{Name: name}), "../"+name
	r.Mkdir(top+"/a2", top+"/a2/b3")
	r.Write(top+"/a2/b3/big1", 0, 30_000)
	r.Write(top+"/small2", 0, 100)
	r.Link(top+"/a2/b3/big1", top+"/again")
	return e
}

const plantedNames = 5

func (r rig) remove(name string, force bool) error {
	id, err := r.Volumes.Remove(ctx, name, force)
	if err == nil {
		_, err = r.Volumes.Finish(ctx, id, nil)
	}
	return err
}

// entries returns the list, as in "pool home:removing".
func (r rig) entries() string {
	l, err := r.Volumes.List()
	r.Must(err)
	var words []string
	for _, e := range l.Entries {
		words = append(words, strings.TrimSuffix(fmt.Sprintf("%s:%s", e.Name, e.State), ":"))
	}
	return strings.Join(words, " ")
}

func (r rig) objects() (n int64) {
	for _, c := range r.Catalogs.All() {
		r.Must(c.View(&r.Root().Op, func(*catalog.Txn) error { return nil })) // it is open then
		n += c.Stats().Objects
	}
	return n
}

func (r rig) rules(texts ...string) access.Rules {
	rules, err := access.ParseRules(texts)
	r.Must(err)
	return rules
}

func equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func refused(t testing.TB, err error, words string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), words) {
		t.Errorf("got %v, want a refusal with %q", err, words)
	}
}

func errorOf[T any](_ T, err error) error { return err }
