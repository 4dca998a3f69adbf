package control

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"nfsquared/internal/admin"
	"nfsquared/internal/jobs"
	"nfsquared/internal/safetext"
	"nfsquared/xref"
)

// This file is the client: it uses the control files of a mounted pool, as any program can.

// Place is a local path that lies in a mounted pool. It need not exist.
type Place struct {
	given safetext.Name
	path  string // absolute, and with no symlink
}

// Find returns nil unless the nearest directory at or above a path that can be looked into is a mounted pool's.
func Find(path string) (*Place, error) {
	p := &Place{given: safetext.Name(path), path: path}
	if !filepath.IsAbs(path) {
		wd, err := os.Getwd()
		if err != nil {
			return nil, fmt.Errorf("the current directory: %w", err)
		}
		p.path = wd + "/" + path
	}
	p.path = resolve(p.path)
	for dir := p.path; ; dir = filepath.Dir(dir) {
		if mounted, certain := probe(dir); mounted {
			return p, nil
		} else if certain || dir == "/" {
			return nil, nil
		}
	}
}

// resolve follows the symlinks in as much of a path as exists.
func resolve(path string) string {
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		return resolved
	}
	above, name := filepath.Split(strings.TrimRight(path, "/"))
	if above == "" {
		return path
	}
	return filepath.Join(resolve(above), name)
}

// probe goes by the control directory's file id, which no copy of one has.
func probe(dir string) (mounted, certain bool) {
	var own, hidden syscall.Stat_t
	if syscall.Stat(dir, &own) != nil {
		return false, false
	}
	if err := syscall.Lstat(filepath.Join(dir, Name), &hidden); err != nil {
		return false, errors.Is(err, syscall.ENOENT)
	}
	return hidden.Dev == own.Dev && hidden.Ino == FileID(Top(xref.Ref(own.Ino))), false
}

func (p *Place) failed(err error) error {
	if err == nil {
		return nil
	}
	if about, ok := errors.AsType[*fs.PathError](err); ok {
		err = about.Err // its path is a control file's
	}
	return fmt.Errorf("%s: %w", p.given, err)
}

// controlOf returns the way to a directory's JSON files.
func controlOf(dir string) (string, error) {
	if mounted, _ := probe(dir); mounted {
		return filepath.Join(dir, Name, jsonName), nil
	}
	if _, err := os.Lstat(filepath.Join(dir, Name)); err != nil {
		return "", err
	}
	return "", fmt.Errorf("a real entry called %s hides the control files of %s; rename it", Name, safetext.Name(dir))
}

// split returns the control directory that tells of the object, and the object's name there.
func (p *Place) split() (control, name string, err error) {
	dir, name := p.path, Name
	info, err := os.Stat(p.path)
	if err != nil {
		return "", "", err
	}
	if mounted, _ := probe(dir); !mounted || !info.IsDir() {
		dir, name = filepath.Split(p.path)
	}
	control, err = controlOf(dir)
	return control, name, err
}

func read[T any](path ...string) (result T, err error) {
	text, err := os.ReadFile(filepath.Join(path...))
	if err == nil {
		err = json.Unmarshal(text, &result)
	}
	return result, err
}

func about[T any](p *Place, topic string) (result T, err error) {
	control, name, err := p.split()
	if err == nil {
		result, err = read[T](control, topic, name)
	}
	return result, p.failed(err)
}

// Where says where the object is stored.
func (p *Place) Where() (admin.Location, error) { return about[admin.Location](p, whereName) }

// Layout describes the object's layout.
func (p *Place) Layout() (admin.Layout, error) { return about[admin.Layout](p, layoutName) }

// Allocation describes the allocation that the object is in, or is, and if asked to those below the object.
func (p *Place) Allocation(recursive bool) (a admin.Allocation, err error) {
	control, name, err := p.split()
	if err == nil {
		a, err = read[admin.Allocation](control, allocsName, name)
	}
	if err == nil && recursive && name == Name {
		a, err = read[admin.Allocation](control, treeName)
	}
	return a, p.failed(err)
}

// request writes a line to a control file. A refusal comes in the log's words, or else in denied.
func request(control, file string, want Outcome, denied string) error {
	err := os.WriteFile(filepath.Join(control, file), []byte(want.Request+"\n"), 0) // which reports the error of close
	about, failed := errors.AsType[*fs.PathError](err)
	switch {
	case !failed:
	case about.Op != "open":
		if got, _ := outcome(control, want); got.Error != "" { // or else the error's number must do
			return errors.New(got.Error)
		}
	case errors.Is(err, fs.ErrPermission) || errors.Is(err, syscall.EROFS):
		return errors.New("no permission: " + denied + ", on a mount that is not read-only")
	}
	return err
}

func outcome(control string, want Outcome) (Outcome, error) {
	log, err := read[Log](control, logName)
	if i := slices.IndexFunc(log, func(o Outcome) bool { return o.Path == want.Path && o.Request == want.Request }); i >= 0 {
		return log[i], nil
	}
	return Outcome{}, cmp.Or(err, errors.New("the gateway no longer knows of the request"))
}

// Allocate makes the place an allocation, or resizes it. A new directory gets a mode.
func (p *Place) Allocate(size uint64, mode fs.FileMode) error {
	dir, name := filepath.Split(p.path)
	control, err := controlOf(dir)
	if top, _ := probe(p.path); top && err != nil {
		err = errors.New("it is the top of a mount, so only the operator can size it, by its path in the pool and with --data or --gateway")
	}
	if err == nil {
		line := fmt.Sprintf("%q %d mode=%o", name, size, mode.Perm())
		err = request(control, allocName, Outcome{Request: safetext.Name(line)}, "to make or resize an allocation takes write permission on the directory that it is in")
	}
	// Opening the directory has the client forget that the name was missing.
	if opened, unreadable := os.Open(dir); unreadable == nil {
		_ = opened.Close()
	}
	return p.failed(err)
}

// Convert starts a change of the object's layout, by options such as copies=2. It returns the job, and what asks after it.
func (p *Place) Convert(options []string) (job jobs.Job, again func() (jobs.Job, error), err error) {
	now, err := p.Layout()
	if err != nil {
		return job, nil, err
	}
	control, name, err := p.split()
	want := Outcome{Path: now.Path, Request: safetext.Name(strings.Join(options, " "))}
	if err == nil {
		err = request(control, filepath.Join(layoutName, name), want, "only its owner can change its layout")
	}
	if err != nil {
		return job, nil, p.failed(err)
	}
	again = func() (jobs.Job, error) {
		got, err := outcome(control, want)
		if got.Job == nil {
			return jobs.Job{}, p.failed(cmp.Or(err, errors.New(got.Error)))
		}
		return *got.Job, nil
	}
	job, err = again()
	return job, again, err
}
