package control

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"nfsquared/internal/jobs"
	"nfsquared/internal/namespace"
	"nfsquared/internal/safetext"
	"nfsquared/xref"
)

// Outcome is what became of a request. NFS carries only an error's number, so its words wait in a log.
type Outcome struct {
	Path    safetext.Name `json:"path,omitempty"` // whose layout was to change
	Request safetext.Name `json:"request"`
	Error   string        `json:"error,omitempty"`
	Job     *jobs.Job     `json:"job,omitempty"`
}

// Log is a user's last requests in one directory, oldest first.
type Log []Outcome

type logKey struct {
	dir xref.Ref
	uid uint32
}

const logLength = 64

func logCost(log Log) (bytes int) {
	for _, o := range log {
		bytes += 256 + 2*len(o.Path) + len(o.Request) + len(o.Error)
	}
	return bytes
}

func (f *Files) note(req *namespace.Request, dir xref.Ref, o Outcome, line string, failure error) {
	if o.Request = safetext.Name(strings.Clone(line)); failure != nil {
		o.Error = failure.Error()
	}
	f.logging.Lock()
	defer f.logging.Unlock()
	key := logKey{dir, req.UID}
	log, _ := f.logs.Get(key)
	log = slices.DeleteFunc(slices.Clone(log), func(old Outcome) bool { return old.Path == o.Path && old.Request == o.Request })
	f.logs.Put(key, append(log[max(len(log)+1-logLength, 0):], o))
}

// log shows jobs as they are now.
func (f *Files) log(req *namespace.Request, dir xref.Ref) Log {
	kept, _ := f.logs.Get(logKey{dir, req.UID})
	log := append(Log{}, kept...)
	atOnce, cancel := context.WithCancel(req.Ctx)
	cancel()
	for i, o := range log {
		if o.Job == nil {
			continue
		}
		job, err := f.admin.Load().Job(atOnce, o.Job.ID)
		if log[i].Job = &job; err != nil {
			log[i].Job, log[i].Error = nil, fmt.Sprintf("it was job %d, whose end is no longer known", o.Job.ID)
		}
	}
	return log
}

// Text is for people.
func (log Log) Text() string {
	var text strings.Builder
	for _, o := range log {
		if o.Path != "" {
			text.WriteString(o.Path.String() + " ")
		}
		verdict := "done"
		switch {
		case o.Error != "":
			verdict = "failed: " + safetext.Line(o.Error)
		case o.Job != nil && o.Job.State == jobs.Failed:
			verdict = "failed: " + safetext.Line(o.Job.Error)
		case o.Job != nil:
			verdict = string(o.Job.State)
		}
		fmt.Fprintf(&text, "%s: %s\n", o.Request, verdict)
	}
	return text.String()
}
