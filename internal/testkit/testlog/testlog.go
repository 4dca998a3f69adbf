// Package testlog keeps a log for a test to search.
package testlog

import (
	"strings"
	"sync"
)

// Book is an io.Writer that is safe for concurrent use. The zero Book is empty.
type Book struct {
	mu   sync.Mutex // guards text
	text strings.Builder
}

func (b *Book) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

// Count returns how often some words were written.
func (b *Book) Count(words string) int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return strings.Count(b.text.String(), words)
}
