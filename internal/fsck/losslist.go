package fsck

import (
	"fmt"
	"sync"
	"time"

	"nfsquared/internal/catalog"
	"nfsquared/internal/namespace"
	"nfsquared/internal/nfs3"
	"nfsquared/internal/safetext"
	"nfsquared/xref"
)

// lossList is a text file in lost+found with all that a restore has cost. A report is cut short
// and goes with the gateway, and a second check does not find again what the first has mended.
type lossList struct {
	*Reader
	name string

	mu      sync.Mutex // guards the fields below
	pending []byte
	file    *catalog.Record // nil until there is something to write
	size    uint64
	failed  error
}

const lossListBuffer = 256 << 10

func (l *lossList) add(problem Problem) {
	l.pending = append(l.pending, safetext.Line(problem.String())+"\n"...)
	if len(l.pending) >= lossListBuffer {
		l.flush()
	}
}

func (l *lossList) flush() {
	if len(l.pending) > 0 && l.failed == nil {
		l.failed = l.write()
	}
	l.pending = l.pending[:0]
}

func (l *lossList) write() error {
	fs, root := l.engine.FS, l.engine.AsRoot(l.ctx)
	if l.file == nil {
		finder := &pass{Reader: l.Reader, lostAndFound: map[xref.Ref]xref.Ref{}}
		dir, err := finder.findLostAndFound(catalog.Root)
		if err != nil {
			return err
		}
		name := fmt.Sprintf("%s-%s.txt", l.name, time.Now().UTC().Format("20060102-150405.000"))
		made, err := fs.Create(root, dir, name, namespace.Spec{Kind: xref.File, Attrs: namespace.Attrs{Set: namespace.Mode, Mode: 0o600}})
		if err != nil {
			return err
		}
		if l.file, err = l.Record(made.Ref); err != nil {
			return err
		}
	}
	_, _, err := fs.Write(root, l.file.Ref, l.size, l.pending, nfs3.FileSync)
	l.size += uint64(len(l.pending))
	return err
}

// close returns the file's path, if it is there and whole. A full pool must not keep a partition out of service.
func (l *lossList) close() safetext.Name {
	if l.flush(); l.failed != nil {
		l.engine.Log.Warn("cannot write the list of what a restore has lost", "err", l.failed)
	}
	if l.failed != nil || l.file == nil {
		return ""
	}
	return safetext.Name(l.PathOf(l.file))
}

func (p Problem) String() string {
	text := string(p.Kind)
	if p.Repaired {
		text += " (repaired)"
	}
	if p.Path != "" {
		text += ": " + string(p.Path)
	}
	return text + ": " + string(p.Detail)
}
