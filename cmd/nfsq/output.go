package main

import (
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"

	"nfsquared/internal/config"
	"nfsquared/internal/safetext"
)

// output prints for people, or for programs. All text passes through safetext.
type output struct {
	out  io.Writer
	json bool
	err  error // of the first write that failed
}

// show prints a result as JSON, or through describe.
func show[T any](o *output, result T, describe func(T)) error {
	if !o.json {
		describe(result)
		return o.err
	}
	text, err := jsonText(result)
	if err == nil {
		_, err = o.out.Write(text)
	}
	return err
}

func (o *output) write(text string) {
	if o.err == nil {
		_, o.err = io.WriteString(o.out, text)
	}
}

// line prints one line.
func (o *output) line(format string, args ...any) {
	for i, arg := range args {
		if text, ok := arg.(string); ok {
			args[i] = safetext.Line(text)
		}
	}
	o.write(fmt.Sprintf(format, args...) + "\n")
}

// table prints rows in columns.
func (o *output) table(rows [][]string) { o.write(safetext.Table(rows)) }

func size(bytes uint64) string { return config.Size(bytes).String() }

// count returns "1 file" or "2 files".
func count[N int | int64 | uint64](n N, thing string) string {
	switch stem, endsInY := strings.CutSuffix(thing, "y"); {
	case n == 1:
	case endsInY:
		thing = stem + "ies"
	default:
		thing += "s"
	}
	return fmt.Sprintf("%d %s", n, thing)
}

// newBar returns a progress bar whose total is -1 if it is not known. It shows only on a terminal.
func (o *output) newBar(what string, total int64, bytes bool) *progressbar.ProgressBar {
	return progressbar.NewOptions64(total,
		progressbar.OptionSetDescription(safetext.Line(what)), progressbar.OptionSetWriter(os.Stderr),
		progressbar.OptionSetVisibility(!o.json && term.IsTerminal(int(os.Stderr.Fd()))),
		progressbar.OptionShowBytes(bytes), progressbar.OptionUseIECUnits(true), progressbar.OptionShowCount(),
		progressbar.OptionThrottle(100*time.Millisecond), progressbar.OptionClearOnFinish())
}
