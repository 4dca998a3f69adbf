package share

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"time"

	"golang.org/x/time/rate"

	"nfsquared/internal/view"
	"nfsquared/internal/view/spec"
)

const (
	// specAge is how long the result of a spec that has inspected files is used.
	specAge     = 2 * time.Second
	maxSymlinks = 40
)

// shape is the tree that is shared.
type shape struct {
	host     *host
	all      *view.Tree
	base     string // where local() starts a relative path
	specName string
	specText []byte
	log      *slog.Logger
	failures rate.Sometimes

	mu        sync.Mutex // guards the fields below, and is held while the spec runs again
	result    *spec.Result
	evaluated time.Time
}

func newShape(ctx context.Context, config Config) (_ *shape, err error) {
	s := &shape{specName: config.Spec, log: config.Log, failures: rate.Sometimes{Interval: time.Minute}}
	dir := cmp.Or(config.Dir, ".")
	if config.Spec != "" {
		if s.specText, err = os.ReadFile(config.Spec); err != nil {
			return nil, fmt.Errorf("cannot read the spec: %w", err)
		}
		dir = cmp.Or(config.Dir, "/")
	}
	if s.host, err = openHost(dir); err != nil {
		return nil, fmt.Errorf("cannot share %q: %w; name a directory that this user may read", dir, cmp.Or(errors.Unwrap(err), err))
	}
	if s.host.secretPath = config.Secret; config.Secret != "" {
		s.host.secret, _ = os.Stat(config.Secret) // what is not there needs no hiding
	}
	s.all, s.base = view.Of(s.host), s.host.dir
	if s.result = (&spec.Result{Root: s.all}); config.Spec == "" {
		return s, nil
	}
	if config.Dir == "" {
		s.base, err = os.Getwd()
	}
	if err == nil {
		err = s.evaluate(ctx, config.Log)
	}
	if err == nil && view.Top(ctx, s.result.Root) == nil {
		err = fmt.Errorf("%s: root is a path that does not exist under %q; correct it, or make the directory", config.Spec, dir)
	}
	if err != nil {
		_ = s.host.top.Close()
		return nil, err
	}
	return s, nil
}

func openHost(dir string) (_ *host, err error) {
	h := new(host)
	if dir, err = filepath.Abs(dir); err != nil {
		return nil, err
	}
	if h.dir, err = filepath.EvalSymlinks(dir); err != nil {
		return nil, err
	}
	h.top, err = os.OpenFile(h.dir, os.O_RDONLY|syscall.O_DIRECTORY, 0)
	return h, err
}

// evaluate tells missing of each path of local() that is not there.
func (s *shape) evaluate(ctx context.Context, missing *slog.Logger) error {
	local := func(path string) (*view.Tree, error) {
		names, found, err := s.locate(path)
		if err != nil {
			return nil, err
		}
		if !found {
			missing.Warn("the spec names a path that is not there; it is shared once it appears", "path", filepath.Join(s.host.dir, names.String()))
		}
		return view.Subtree(s.all, names), nil
	}
	result, err := spec.Evaluate(ctx, s.specName, s.specText, spec.Options{
		Sources: map[string]func(string) (*view.Tree, error){"local": local}, Getenv: os.LookupEnv,
	})
	if s.evaluated = time.Now(); err == nil {
		s.result = result
	}
	return err
}

// open returns the root as it is now.
func (s *shape) open(ctx context.Context) (*view.Place, error) {
	s.mu.Lock()
	if s.result.Inspected && time.Since(s.evaluated) > specAge {
		if err := s.evaluate(ctx, slog.New(slog.DiscardHandler)); err != nil {
			s.failures.Do(func() { s.log.Warn("the spec fails now; its last result stays in force", "err", err) })
		}
	}
	root := s.result.Root
	s.mu.Unlock()
	return view.Open(ctx, root)
}

// locate returns the names that lead to a path of local(), with no symlink among them. It follows the links that
// the system or this user has made, such as /bin, but none that another user could have planted.
func (s *shape) locate(path string) (names view.Path, found bool, err error) {
	start := s.base
	if filepath.IsAbs(path) {
		start = s.host.dir
	} else if path == "" {
		return nil, false, errors.New("the path is empty; is a variable of the environment not set?")
	}
	at, rest, found := "/", strings.Split(start+"/"+path, "/"), true
	for links := 0; len(rest) > 0; {
		next := filepath.Join(at, rest[0])
		rest = rest[1:]
		info, err := os.Lstat(next)
		if found = err == nil; !found || info.Mode()&fs.ModeSymlink == 0 {
			at = next
			continue
		}
		if owner := int(info.Sys().(*syscall.Stat_t).Uid); owner != 0 && owner != os.Geteuid() {
			return nil, false, fmt.Errorf("%q is a symlink of uid %d, and is not followed; name its target", next, owner)
		}
		target, err := os.Readlink(next)
		if links++; err != nil || links > maxSymlinks {
			return nil, false, fmt.Errorf("cannot follow the symlink %q: %w", next, cmp.Or[error](err, syscall.ELOOP))
		}
		if rest = append(strings.Split(target, "/"), rest...); filepath.IsAbs(target) {
			at = "/"
		}
	}
	inside, err := filepath.Rel(s.host.dir, at)
	if err != nil || !filepath.IsLocal(inside) {
		return nil, false, fmt.Errorf("%q leads out of the shared directory %q; share one that holds both", path, s.host.dir)
	}
	names, err = view.ParsePath(inside)
	return names, found, err
}
