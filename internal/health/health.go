// Package health lists what an operator must hear of. Status, the console, the
// metrics and the alert rules all show this one list.
//
// Each kind of warning is one function that is registered under its name. It
// reads the gateway's memory and never waits, so the list is there when the pool
// hangs. Every gateway of a cluster runs every check, and their lists are merged.
package health

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"unicode"

	"nfsquared/internal/safetext"
)

// Kind names a cause for programs. docs/monitoring.md lists the kinds, and later releases keep them.
type Kind string

// Severity says how soon to act.
type Severity string

// The severities.
const (
	Critical Severity = "critical" // clients' calls fail or wait, or data is damaged
	Degraded Severity = "warning"  // the pool serves, with less safety or room than it should have
)

// Warning is one thing that needs an operator.
type Warning struct {
	Kind     Kind     `json:"kind"`
	Severity Severity `json:"severity"`
	// Subject tells apart the warnings of one kind, as by a partition's name.
	Subject string `json:"subject,omitempty"`
	Problem string `json:"problem"`
	Cure    string `json:"cure"`    // in words, with commands in backquotes
	Command string `json:"command"` // the first of those
	// Gateways lists those of a cluster that see the problem, unless all do.
	Gateways []string `json:"gateways,omitempty"`
}

func (w Warning) String() string {
	if len(w.Gateways) > 0 {
		return fmt.Sprintf("%s (seen at %s); %s", w.Problem, strings.Join(w.Gateways, ", "), w.Cure)
	}
	return w.Problem + "; " + w.Cure
}

// key identifies a warning across looks and gateways.
type key struct {
	kind    Kind
	subject string
}

func (w Warning) key() key { return key{w.Kind, w.Subject} }

// Class is a kind of warning, and its severity.
type Class struct {
	Kind     Kind
	Severity Severity
}

type check struct {
	Class
	run func(*look)
}

var checks []check

// register adds a kind of warning. It is for package initialisation.
func register(kind Kind, severity Severity, run func(*look)) {
	checks = append(checks, check{Class{kind, severity}, run})
}

// Classes returns every kind of warning.
func Classes() []Class {
	all := make([]Class, len(checks))
	for i, c := range checks {
		all[i] = c.Class
	}
	return all
}

// warn adds a warning of the running check's kind. The cure names a command in backquotes.
func (l *look) warn(subject, problem, cure string) {
	_, command, _ := strings.Cut(cure, "`")
	command, _, _ = strings.Cut(command, "`")
	l.found = append(l.found, Warning{Kind: l.class.Kind, Severity: l.class.Severity, Subject: subject, Problem: problem, Cure: cure, Command: command})
}

// sortWarnings puts the critical ones first, and causes before their symptoms.
func sortWarnings(all []Warning) {
	slices.SortStableFunc(all, func(a, b Warning) int {
		return cmp.Or(cmp.Compare(a.Severity, b.Severity), cmp.Compare(rank(a.isSymptom()), rank(b.isSymptom())), cmp.Compare(a.Kind, b.Kind))
	})
}

// count returns "1 file" or "2 files".
func count[N int | int64 | uint64](n N, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return fmt.Sprintf("%d %s", n, many)
}

// rank sorts false before true.
func rank(b bool) int {
	if b {
		return 1
	}
	return 0
}

// argument returns text as a word of a shell's command, or the placeholder if it cannot be shown as one.
func argument(text, placeholder string) string {
	switch {
	case text == "" || safetext.Line(text) != text || strings.ContainsAny(text, "`'"):
		return placeholder
	case strings.ContainsFunc(text, func(r rune) bool {
		return !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune("/:.-_", r)
	}):
		return "'" + text + "'"
	}
	return text
}
