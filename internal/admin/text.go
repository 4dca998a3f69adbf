package admin

import (
	"fmt"
	"strconv"
	"strings"

	"nfsquared/internal/config"
	"nfsquared/internal/layout"
	"nfsquared/internal/safetext"
)

// This file has the text of the answers that both commands and control files show.

func size(bytes uint64) string { return config.Size(bytes).String() }

// Text is for people.
func (at Location) Text() string {
	rows := [][]string{{"path", string(at.Path)}, {"object", fmt.Sprintf("%d, a %s", at.Object, at.Kind)}, {"home", at.Home}}
	if len(at.Partitions) > 0 {
		rows = append(rows, []string{"bytes", size(at.Size) + " on " + strings.Join(at.Partitions, ", ")})
	}
	return safetext.Table(append(rows, FileRows(at.Files)...))
}

// FileRows are the lines of a table that name backend files.
func FileRows(files []BackendFile) (rows [][]string) {
	for _, f := range files {
		rows = append(rows, []string{"file", f.Partition + ":" + string(f.Path)})
		if f.Length > 0 {
			rows = append(rows, []string{"length", strconv.FormatUint(f.Length, 10)})
		}
	}
	return rows
}

// Text is for people.
func (l Layout) Text() string {
	stripe := "none"
	if l.Stripe != nil {
		stripe = fmt.Sprintf("%s over %d partitions", size(l.Stripe.Size), l.Stripe.Width)
	}
	rows := [][]string{{"path", string(l.Path)}, {"copies", strconv.Itoa(l.Copies)}, {"stripe", stripe}}
	if len(l.On) > 0 {
		rows = append(rows, []string{"on", strings.Join(l.On, ", ")})
	}
	head := safetext.Table(rows)
	if len(l.Pieces) == 0 {
		return head
	}
	rows = [][]string{{}, {"PARTITION", "STATE", "HOLDS", "FILE"}}
	for _, p := range l.Pieces {
		var holds []string
		for _, r := range p.Ranges {
			if holds = append(holds, size(r.From)+"-"); r.To != layout.End {
				holds[len(holds)-1] += size(r.To)
			}
		}
		if p.Column != nil {
			holds = append(holds, fmt.Sprintf("column %d", *p.Column))
		} else if holds == nil {
			holds = []string{"all"}
		}
		rows = append(rows, []string{p.Partition, p.State, strings.Join(holds, ", "), string(p.Path)})
	}
	return head + safetext.Table(rows)
}
