package control

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"syscall"
	"unicode"

	"nfsquared/internal/admin"
	"nfsquared/internal/backend"
	"nfsquared/internal/catalog"
	"nfsquared/internal/config"
	"nfsquared/internal/handle"
	"nfsquared/internal/jobs"
	"nfsquared/internal/layout"
	"nfsquared/internal/mover"
	"nfsquared/internal/namespace"
	"nfsquared/internal/pool"
)

const (
	maxText    = 64 << 10 // that is written to one control file
	maxRequest = 2 << 10
)

// Write carries out the lines of data, up to the first that fails.
func (f *Files) Write(req *namespace.Request, t handle.Target, off uint64, data []byte) error {
	opened, err := f.writable(t)
	if err != nil {
		return err
	}
	if off > maxText || off+uint64(len(data)) > maxText {
		return syscall.EFBIG
	}
	// A client that appends to a page may send all of it again.
	had := opened.text[:min(off, uint64(len(opened.text)))]
	for line := range strings.Lines(strings.TrimPrefix(string(data), opened.text[len(had):])) {
		if line = strings.Trim(line, " \t\r\n\x00\ufeff"); line == "" {
			continue
		}
		if err := f.carryOut(req, t, opened, line); err != nil {
			return err
		}
	}
	f.store(t, opened, had+strings.Repeat("\n", int(off)-len(had))+string(data), written)
	return nil
}

func (f *Files) carryOut(req *namespace.Request, t handle.Target, opened file, line string) error {
	about, err := f.engine.FS.Stat(req, t.Ref)
	if err != nil {
		return err
	}
	outcome := Outcome{Path: opened.path}
	switch {
	case len(line) > maxRequest:
		line, err = line[:64]+"...", errors.New("the line is too long")
	case kindOf(t).plain() == allocFile:
		err = f.allocate(req, about, line)
	default:
		var job jobs.Job
		if job, err = f.convert(req, about, opened, line); err == nil {
			outcome.Job = &job
		}
	}
	if passes(err) {
		return err // the client sends it again
	}
	f.note(req, opened.found.Ref, outcome, line, err)
	refused, worded := errors.AsType[admin.Refused](err)
	switch {
	case err == nil:
		return nil
	case !worded:
		return syscall.EINVAL
	case refused.Errno == syscall.EBUSY: // which NFS version 3 lacks
		return syscall.ENOTEMPTY
	}
	return refused.Errno
}

func passes(err error) bool {
	for _, passing := range []error{pool.ErrDown, backend.ErrUnavailable, catalog.ErrUnknownOutcome, context.Canceled, context.DeadlineExceeded} {
		if errors.Is(err, passing) {
			return true
		}
	}
	return false
}

func (f *Files) allocate(req *namespace.Request, dir *catalog.Record, line string) error {
	attrs := namespace.Attrs{Set: namespace.Mode, Mode: dir.Mode&0o055 | 0o700}
	rest, last := cutLastWord(line)
	if text, given := strings.CutPrefix(last, "mode="); given {
		mode, err := strconv.ParseUint(text, 8, 12)
		if err != nil {
			return fmt.Errorf("%q is not a mode; one looks like mode=750", text)
		}
		attrs.Mode = uint32(mode)
		rest, last = cutLastWord(rest)
	}
	if before, number := cutLastWord(rest); before != "" && !strings.ContainsFunc(last, unicode.IsDigit) { // as in 10 GiB
		rest, last = before, number+" "+last
	}
	name, err := rest, error(nil)
	if strings.HasPrefix(rest, `"`) {
		name, err = strconv.Unquote(rest)
	}
	if err != nil || name == "" || strings.ContainsAny(name, "/\x00") {
		return errors.New("write a name in this directory and a size, as in: job7 10G")
	}
	size, err := config.ParseSize(last)
	if err != nil {
		return err
	}
	return f.admin.Load().Allocate(req, dir, name, size, attrs)
}

func cutLastWord(text string) (rest, word string) {
	i := strings.LastIndexAny(text, " \t")
	return strings.TrimRight(text[:i+1], " \t"), text[i+1:]
}

func (f *Files) convert(req *namespace.Request, about *catalog.Record, opened file, line string) (jobs.Job, error) {
	change := mover.LayoutRequest{Path: opened.path}
	for word := range strings.FieldsSeq(line) {
		key, value, _ := strings.Cut(word, "=")
		if err := SetLayoutOption(&change, key, value); err != nil {
			return jobs.Job{}, fmt.Errorf("%q: %w", word, err)
		}
	}
	switch {
	case req.UID != 0 && req.UID != about.UID:
		return jobs.Job{}, admin.Refused{Errno: syscall.EPERM, Words: "no permission: only its owner can change its layout"}
	case about.Ref == catalog.Root && change.Copies != nil:
		return jobs.Job{}, admin.Refused{Errno: syscall.EPERM, Words: "no permission: these copies are the whole pool's, and are set through the admin API"}
	}
	return f.admin.Load().ConvertFor(req.Ctx, about.Ref, change)
}

// SetLayoutOption adds to a request what a flag of `nfsq layout` says, or KEY=VALUE in a control file.
func SetLayoutOption(req *mover.LayoutRequest, key, value string) (err error) {
	names := append([]string{}, strings.FieldsFunc(value, func(r rune) bool { return r == ',' })...)
	switch key {
	case "copies":
		n, err := strconv.Atoi(value)
		if req.Copies = &n; err != nil {
			return errors.New("it takes a number")
		}
	case "stripe":
		req.Stripe, err = parseStripe(value)
	case "on":
		req.On = &names
	case "add":
		req.Add = append(req.Add, names...)
	case "drop":
		req.Drop = append(req.Drop, names...)
	case "range":
		req.Range, err = parseRange(value)
	case "rate":
		var rate config.Size
		rate, err = config.ParseSize(strings.TrimSuffix(value, "/s"))
		req.Rate = mover.Rate(rate)
	default:
		err = errors.New("a layout takes copies=, stripe=, on=, add=, drop=, range= and rate=")
	}
	return err
}

func parseStripe(text string) (*mover.Stripe, error) {
	if text == "none" {
		return &mover.Stripe{Size: 1 << 20, Width: 1}, nil
	}
	sizeText, widthText, _ := strings.Cut(text, ",")
	width, err := strconv.Atoi(strings.TrimSpace(widthText))
	if err != nil {
		return nil, errors.New("a stripe looks like 1M,4")
	}
	unit, err := config.ParseSize(sizeText)
	return &mover.Stripe{Size: uint64(unit), Width: width}, err
}

func parseRange(text string) (*layout.Range, error) {
	fromText, toText, ok := strings.Cut(text, "-")
	if !ok {
		return nil, errors.New("a range looks like 0-1G")
	}
	from, err := config.ParseSize(fromText)
	to := config.Size(layout.End)
	if err == nil && toText != "" {
		to, err = config.ParseSize(toText)
	}
	return &layout.Range{From: uint64(from), To: uint64(to)}, err
}
